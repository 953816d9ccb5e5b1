"""Kron's loss formula: its value, its derivation, and which one a dispatch uses."""
