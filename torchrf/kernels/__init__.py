"""Kernels for GPyTorch, and the frozen covariances that the rest of torchrf computes with."""

# ruff: noqa: F401  (the covariance classes are for the layers above, not for users)
from torchrf.kernels.anchoring import Anchored
from torchrf.kernels.anisotropic import AnisotropicKernel
from torchrf.kernels.base import scaled, spectral_density
from torchrf.kernels.brownian import Brownian, BrownianKernel
from torchrf.kernels.compact import (
    SphericalKernel,
    SphericalProfile,
    WendlandKernel,
    WendlandProfile,
    sparse_matrix,
)
from torchrf.kernels.composite import Mapped, Product, Scaled, Selected, Sum
from torchrf.kernels.convolution import ConvolutionKernel, Convolved
from torchrf.kernels.covariance import Covariance
from torchrf.kernels.derived import GradientKernel, OperatorKernel, Transformed
from torchrf.kernels.expansion import ExpansionKernel
from torchrf.kernels.freezing import freeze
from torchrf.kernels.laplacian import ShiftedLaplacianKernel
from torchrf.kernels.linear import Constant, Linear
from torchrf.kernels.matern import MaternKernel
from torchrf.kernels.matern_profile import MaternProfile
from torchrf.kernels.parameters import natural_parameters, parameter_event_shapes
from torchrf.kernels.polyharmonic import AnchoredKernel, PolyharmonicKernel, PolyharmonicProfile
from torchrf.kernels.profile import Profile
from torchrf.kernels.radial import Radial
from torchrf.kernels.rbf import RBFKernel
from torchrf.kernels.separable import Cosine, Periodic, SpectralMixture
from torchrf.kernels.smooth import GaussianProfile, RationalProfile
from torchrf.kernels.thin_plate import ThinPlateKernel

__all__ = [
    "AnchoredKernel",
    "AnisotropicKernel",
    "BrownianKernel",
    "ConvolutionKernel",
    "ExpansionKernel",
    "GradientKernel",
    "MaternKernel",
    "OperatorKernel",
    "PolyharmonicKernel",
    "RBFKernel",
    "ShiftedLaplacianKernel",
    "SphericalKernel",
    "ThinPlateKernel",
    "WendlandKernel",
    "scaled",
    "sparse_matrix",
    "spectral_density",
]
