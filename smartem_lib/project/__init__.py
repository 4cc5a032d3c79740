"""A project folder: making, opening and checking it."""
