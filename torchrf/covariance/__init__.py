"""Kernels frozen at given parameters: plain objects of tensors, which the rest of torchrf computes with."""

from torchrf.covariance.base import Anchored, Covariance
from torchrf.covariance.composite import Mapped, Scaled, Selected, Sum
from torchrf.covariance.elementary import Brownian, Constant, Linear
from torchrf.covariance.families import GaussianProfile, MaternProfile, PolyharmonicProfile, RationalProfile
from torchrf.covariance.normal_form import Product
from torchrf.covariance.profile import Profile
from torchrf.covariance.radial import Radial
from torchrf.covariance.separable import Cosine, Periodic, SpectralMixture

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
