"""Moves between the smooth pieces that valve points and prohibited zones leave."""
