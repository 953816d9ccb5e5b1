"""The result of a dispatch or an audit: its figures, tables, verdict and files."""
