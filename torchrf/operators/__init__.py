"""Linear operators on functions, and the functionals they become at points."""

from torchrf.operators.algebra import Operator, functionals
from torchrf.operators.autodiff import MultiIndex
from torchrf.operators.bound import Functionals
from torchrf.operators.catalogue import Average, Directional, Elliptic, Gradient, Identity, Laplacian, Partial
from torchrf.operators.vector import Component, Curl, Divergence, scalar_parts

__all__ = [
    "Average",
    "Component",
    "Curl",
    "Directional",
    "Divergence",
    "Elliptic",
    "Functionals",
    "Gradient",
    "Identity",
    "Laplacian",
    "MultiIndex",
    "Operator",
    "Partial",
    "functionals",
    "scalar_parts",
]
