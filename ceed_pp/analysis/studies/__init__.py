"""Many independent dispatches, on local cores or a Dask cluster, stored as they end."""
