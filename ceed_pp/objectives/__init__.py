"""What is minimised: fuel cost, wind cost, emission, and their blends."""
