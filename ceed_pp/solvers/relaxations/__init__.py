"""Lower bounds on the objective, from relaxations of the problem."""
