"""What samples say about their covariance: variogram, spectrum, smoothness, and a test against a kernel."""

from torchrf.diagnostics._check import CheckResult, check
from torchrf.diagnostics._spectrum import Spectrum, smoothness, spectrum
from torchrf.diagnostics._variogram import Variogram, variogram

__all__ = ["CheckResult", "Spectrum", "Variogram", "check", "smoothness", "spectrum", "variogram"]
