"""Maximum likelihood for a kernel's parameters and the noise."""

from torchrf.conditioning.fitting.estimation import fit

__all__ = ["fit"]
