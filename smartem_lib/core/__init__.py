"""Frames, units, levels, resampling, text, files and errors."""
