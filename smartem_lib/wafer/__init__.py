"""S-ROI lists, tile grids and the plan of time and storage."""
