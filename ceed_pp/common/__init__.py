"""What all other packages use: array types, kernels, checks on options, and progress."""
