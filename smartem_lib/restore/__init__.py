"""Stages whose output is synthetic, for viewing."""
