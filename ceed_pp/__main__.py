import sys

from ceed_pp.cli.main import main

sys.exit(main())
