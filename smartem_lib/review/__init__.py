"""Working with a project's results: reading, proofreading and mapping points."""
