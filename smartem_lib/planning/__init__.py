"""Trials of schedules, calibration, and the search for the fastest plan."""
