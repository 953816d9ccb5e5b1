"""Kron's loss formula: its coefficients, their storage on a net, and their derivation."""
