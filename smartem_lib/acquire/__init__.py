"""The scan loop, rescan policies, fusion and importers."""
