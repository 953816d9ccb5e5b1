"""Kron's loss formula against the AC load flow, over a range of load."""
