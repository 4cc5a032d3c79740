"""From border maps to neurons, synapses and their wiring."""
