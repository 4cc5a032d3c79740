"""Quality measures and calibration."""
