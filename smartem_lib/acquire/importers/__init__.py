"""Tiles that were acquired earlier or elsewhere, copied into a project's raw/."""
