"""Files as people save them: guarded paths, cells, numbers and tables, read and written."""
