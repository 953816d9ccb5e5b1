"""Tables as people save or print them, read and written."""
