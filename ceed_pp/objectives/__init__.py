"""Cost and emission as functions of an output: fuel, valve points and wind."""
