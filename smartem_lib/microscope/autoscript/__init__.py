"""The driver for Thermo Fisher SEMs. It has met a strict fake of the API, but no hardware."""
