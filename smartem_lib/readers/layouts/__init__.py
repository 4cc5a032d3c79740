"""How other programs lay out their tiles."""
