"""A run of the workflow: which sections it covers, and which results are stale."""
