"""Kernels for GPyTorch, and the frozen covariances that the rest of torchrf computes with."""

# ruff: noqa: F401  (the covariance classes are for the layers above, not for users)
from torchrf.kernels.base import scaled, spectral_density
from torchrf.kernels.composite import Mapped, Product, Scaled, Selected, Sum
from torchrf.kernels.covariance import Covariance
from torchrf.kernels.freezing import freeze
from torchrf.kernels.linear import Constant, Linear
from torchrf.kernels.matern import MaternKernel
from torchrf.kernels.matern_profile import MaternProfile
from torchrf.kernels.parameters import natural_parameters, parameter_event_shapes
from torchrf.kernels.profile import Profile
from torchrf.kernels.radial import Radial
from torchrf.kernels.separable import Cosine, Periodic, SpectralMixture
from torchrf.kernels.smooth import GaussianProfile, RationalProfile

__all__ = [
    "MaternKernel",
    "freeze",
    "natural_parameters",
    "scaled",
    "spectral_density",
]
