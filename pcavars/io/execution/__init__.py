"""Where a job runs, and within which means: threads, Dask, memory budgets and scratch files."""
