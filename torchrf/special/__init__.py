"""Special functions in torch, on the device of their arguments."""

from torchrf.special.bessel import bessel_k, log_bessel_k

__all__ = ["bessel_k", "log_bessel_k"]
