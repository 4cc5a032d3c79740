"""Synapses, their partners, and proofreading."""
