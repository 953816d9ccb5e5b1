"""Refinement: local solves with exact derivatives, and moves between smooth pieces."""
