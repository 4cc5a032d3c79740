"""Stitching, alignment and rendering. The only package that imports FEABAS."""
