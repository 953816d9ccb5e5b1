"""The search: candidates are repaired, solved and ranked, and an optimiser moves them."""
