"""A project folder: making, importing, opening and checking it."""
