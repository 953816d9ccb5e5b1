"""The net after an outage: how it responds, its load flows, and its equations in a program."""
