"""The run folder, and the ways to fill it: local processes, Dask and job arrays."""
