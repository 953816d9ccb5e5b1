"""The experiments of the source paper, run again."""
