"""What users bring: cases, unit tables, profiles and dispatches, as files or DataFrames."""
