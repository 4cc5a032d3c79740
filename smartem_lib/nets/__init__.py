"""Network architectures, model files and inference."""
