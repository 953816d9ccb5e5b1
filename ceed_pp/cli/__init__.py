"""The ceed-pp command."""
