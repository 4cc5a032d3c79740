"""The microscope protocol, its simulator and its drivers."""
