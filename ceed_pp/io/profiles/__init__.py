"""Profiles: a row of loads, availabilities and weather for each dispatch or period."""
