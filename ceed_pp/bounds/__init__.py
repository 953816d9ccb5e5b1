"""Proven lower bounds on the objective, from relaxations that libraries solve."""
