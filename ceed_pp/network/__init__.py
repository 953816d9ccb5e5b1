"""A pandapower net as checked arrays: its grid, its units with their curves, and its limits."""
