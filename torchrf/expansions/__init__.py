"""The samplers. Each is an expansion f = Σ zₖ wₖ; one file here is one method."""

from torchrf.expansions.base import Accuracy, Basis, Expansion, Request
from torchrf.expansions.choice import methods, plan

__all__ = ["Accuracy", "Basis", "Expansion", "Request", "methods", "plan"]

# Found now, so that the first field does not wait for their imports.
methods()
