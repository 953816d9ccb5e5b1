"""Trade-offs between two to four quantities: the sweeps that find them, and their result."""
