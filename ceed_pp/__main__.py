import sys

from ceed_pp.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
