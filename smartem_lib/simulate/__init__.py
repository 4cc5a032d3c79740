"""The phantom, noise, the simulated microscope and its truth."""
