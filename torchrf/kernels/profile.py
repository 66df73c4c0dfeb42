"""`Profile`, where the manual has users import it from to write a kernel."""

from torchrf.covariance import Profile

__all__ = ["Profile"]
