"""schedule: coupled periods, at once or in windows, for one profile or many."""
