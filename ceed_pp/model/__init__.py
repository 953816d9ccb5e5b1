"""A pandapower net as validated arrays: the grid, its units and their limits."""
