"""Preventive security against outages, and a limit on the risk from uncertain farms."""
