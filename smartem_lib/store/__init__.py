"""Stored formats: raw tiles, per-tile results, volumes and tables."""
