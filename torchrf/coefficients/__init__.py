"""Laws of the independent coefficients z, standardised to mean 0 and variance 1."""

from torchrf.coefficients.law import Law
from torchrf.coefficients.levy import NormalInverseGaussianNoise, VarianceGammaNoise
from torchrf.coefficients.standardized import as_law

__all__ = ["Law", "NormalInverseGaussianNoise", "VarianceGammaNoise", "as_law"]
