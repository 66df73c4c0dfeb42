"""Maximum likelihood for a kernel's parameters and the noise."""
