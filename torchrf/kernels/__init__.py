"""Kernels for GPyTorch, and freezing them into covariances."""

from torchrf.covariance import Covariance
from torchrf.kernels.anisotropic import AnisotropicKernel
from torchrf.kernels.base import scaled, spectral_density
from torchrf.kernels.brownian import BrownianKernel
from torchrf.kernels.compact import SphericalKernel, WendlandKernel, sparse_matrix
from torchrf.kernels.convolution import ConvolutionKernel
from torchrf.kernels.derived import GradientKernel, OperatorKernel
from torchrf.kernels.expansion import ExpansionKernel
from torchrf.kernels.freezing import freeze
from torchrf.kernels.laplacian import ShiftedLaplacianKernel
from torchrf.kernels.matern import MaternKernel
from torchrf.kernels.nonstationary import NonstationaryKernel
from torchrf.kernels.nugget import NuggetKernel
from torchrf.kernels.parameters import natural_parameters, parameter_event_shapes
from torchrf.kernels.polyharmonic import AnchoredKernel, PolyharmonicKernel
from torchrf.kernels.rbf import RBFKernel
from torchrf.kernels.sphere import SphereMaternKernel
from torchrf.kernels.thin_plate import ThinPlateKernel
from torchrf.kernels.vector import CurlFreeKernel, DivergenceFreeKernel

__all__ = [
    "AnchoredKernel",
    "AnisotropicKernel",
    "BrownianKernel",
    "ConvolutionKernel",
    "Covariance",
    "CurlFreeKernel",
    "DivergenceFreeKernel",
    "ExpansionKernel",
    "GradientKernel",
    "MaternKernel",
    "NonstationaryKernel",
    "NuggetKernel",
    "OperatorKernel",
    "PolyharmonicKernel",
    "RBFKernel",
    "ShiftedLaplacianKernel",
    "SphereMaternKernel",
    "SphericalKernel",
    "ThinPlateKernel",
    "WendlandKernel",
    "freeze",
    "natural_parameters",
    "parameter_event_shapes",
    "scaled",
    "sparse_matrix",
    "spectral_density",
]
