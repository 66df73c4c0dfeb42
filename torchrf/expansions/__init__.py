"""The samplers. Each is an expansion f = Σ zₖ wₖ."""

from torchrf.expansions.base import Accuracy, Basis, Expansion, Request
from torchrf.expansions.catalogue import methods, plan

__all__ = ["Accuracy", "Basis", "Expansion", "Request", "methods", "plan"]

# Found now, so that the first field does not wait for their imports.
methods()
