"""What studies and schedules share: their plan, identity, folder and workers."""
