"""Making a project from images that were taken elsewhere. The source is only read."""
