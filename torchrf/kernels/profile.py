"""Another import path for `Profile`."""

from torchrf.covariance import Profile

__all__ = ["Profile"]
