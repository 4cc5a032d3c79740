"""S-ROI lists."""
