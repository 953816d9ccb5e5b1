"""The interior-point solve of a smooth problem, and the prices at its optimum."""
