"""The names of `torchrf`. `botorch`, `diagnostics`, `plot` and `pyro` are slow to import, and wait to be used."""

from torchrf import bases, data, io, linalg, spde
from torchrf.coefficients import NormalInverseGaussianNoise, VarianceGammaNoise
from torchrf.conditioning import Observation, Posterior, condition, fit
from torchrf.data import FieldDataset, FieldStream
from torchrf.domains import Ball, Box, Grid, LonLatGrid, PointSet, Region, Sphere, from_lonlat, to_lonlat
from torchrf.errors import AccuracyWarning, MemoryLimitError, SmoothnessError, ToleranceError
from torchrf.field import Path, RandomField, Report
from torchrf.kernels import (
    AnisotropicKernel,
    BrownianKernel,
    ConvolutionKernel,
    CurlFreeKernel,
    DivergenceFreeKernel,
    ExpansionKernel,
    GradientKernel,
    MaternKernel,
    NonstationaryKernel,
    NuggetKernel,
    OperatorKernel,
    PolyharmonicKernel,
    RBFKernel,
    ShiftedLaplacianKernel,
    SphereMaternKernel,
    SphericalKernel,
    ThinPlateKernel,
    WendlandKernel,
    scaled,
    sparse_matrix,
    spectral_density,
)
from torchrf.operators import (
    Average,
    Component,
    Curl,
    Directional,
    Divergence,
    Elliptic,
    Gradient,
    Identity,
    Laplacian,
    Operator,
    Partial,
)
from torchrf.operators.surface import Surface
from torchrf.regression import ThinPlateRegressor
from torchrf.saving import load, save

__all__ = [
    "AccuracyWarning",
    "AnisotropicKernel",
    "Average",
    "Ball",
    "Box",
    "BrownianKernel",
    "Component",
    "ConvolutionKernel",
    "Curl",
    "CurlFreeKernel",
    "Directional",
    "Divergence",
    "DivergenceFreeKernel",
    "Elliptic",
    "ExpansionKernel",
    "FieldDataset",
    "FieldStream",
    "Gradient",
    "GradientKernel",
    "Grid",
    "Identity",
    "Laplacian",
    "LonLatGrid",
    "MaternKernel",
    "MemoryLimitError",
    "NonstationaryKernel",
    "NormalInverseGaussianNoise",
    "NuggetKernel",
    "Observation",
    "Operator",
    "OperatorKernel",
    "Partial",
    "Path",
    "PointSet",
    "PolyharmonicKernel",
    "Posterior",
    "RBFKernel",
    "RandomField",
    "Region",
    "Report",
    "ShiftedLaplacianKernel",
    "SmoothnessError",
    "Sphere",
    "SphereMaternKernel",
    "SphericalKernel",
    "Surface",
    "ThinPlateKernel",
    "ThinPlateRegressor",
    "ToleranceError",
    "VarianceGammaNoise",
    "WendlandKernel",
    "bases",
    "condition",
    "data",
    "fit",
    "from_lonlat",
    "linalg",
    "load",
    "save",
    "scaled",
    "sparse_matrix",
    "spde",
    "spectral_density",
    "to_lonlat",
]

io.defer("diagnostics", "torchrf.diagnostics")
io.defer("pyro", "torchrf.pyro")
io.serve_released_names()
