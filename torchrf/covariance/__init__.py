"""Kernels frozen at given parameters: plain objects of tensors, which the rest of torchrf computes with."""

from torchrf.covariance.anchoring import Anchored
from torchrf.covariance.base import Covariance
from torchrf.covariance.brownian import Brownian
from torchrf.covariance.composite import Mapped, Product, Scaled, Selected, Sum
from torchrf.covariance.linear import Constant, Linear
from torchrf.covariance.matern import MaternProfile
from torchrf.covariance.polyharmonic import PolyharmonicProfile
from torchrf.covariance.profile import Profile
from torchrf.covariance.radial import Radial
from torchrf.covariance.separable import Cosine, Periodic, SpectralMixture
from torchrf.covariance.smooth import GaussianProfile, RationalProfile

__all__ = [
    "Anchored",
    "Brownian",
    "Constant",
    "Cosine",
    "Covariance",
    "GaussianProfile",
    "Linear",
    "Mapped",
    "MaternProfile",
    "Periodic",
    "PolyharmonicProfile",
    "Product",
    "Profile",
    "Radial",
    "RationalProfile",
    "Scaled",
    "Selected",
    "SpectralMixture",
    "Sum",
]
