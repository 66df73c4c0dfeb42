"""Linear operators on functions, and the functionals they become at points."""

from torchrf.operators.algebra import Operator, functionals
from torchrf.operators.autodiff import MultiIndex
from torchrf.operators.bound import Functionals
from torchrf.operators.catalogue import Average, Directional, Elliptic, Gradient, Identity, Laplacian, Partial

__all__ = [
    "Average",
    "Directional",
    "Elliptic",
    "Functionals",
    "Gradient",
    "Identity",
    "Laplacian",
    "MultiIndex",
    "Operator",
    "Partial",
    "functionals",
]
