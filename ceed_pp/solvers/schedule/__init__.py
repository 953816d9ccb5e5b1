"""Schedules: periods that are coupled by ramps, storage and commitment."""
