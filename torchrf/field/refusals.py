"""Requests that no method could meet, refused before any work."""

import torch

from torchrf._core.memory import require_memory
from torchrf.covariance.outputs import bases_of
from torchrf.domains import Domain, Grid, LonLatGrid
from torchrf.errors import SmoothnessError, ToleranceError
from torchrf.expansions import Request
from torchrf.expansions.lattice.spacing import BYTES_PER_NODE


def require_room(domain: Domain, memory_limit: float) -> None:
    """Refuse a Grid on which not even one field can be drawn, before any work."""
    if isinstance(domain, Grid | LonLatGrid):
        what = f"a grid of shape {domain.shape}"
        require_memory(BYTES_PER_NODE * domain.size, memory_limit, what, "use fewer nodes")


def require_positive_definite(request: Request) -> None:
    """Refuse a kernel of unknown standing whose matrix, on points of the domain, is no covariance."""
    for member in (base for each in request.members[:8] for base in bases_of(each) if not base.trusted):
        gram = member(*[request.domain.probes(192)] * 2)
        if not torch.isfinite(gram).all():
            raise ValueError("the kernel gives NaN or infinite values on this domain")
        allowed = 1e-5 * float(gram.diagonal().abs().max())
        lowest = float(torch.linalg.eigvalsh(gram)[0])
        if lowest < -allowed or (gram - gram.T).abs().max() > allowed:
            problem = f"has the eigenvalue {lowest:.3g}" if lowest < -allowed else "is not symmetric"
            raise ValueError(
                f"the kernel is not positive definite on this domain: its matrix on {len(gram)} points {problem}. "
                "Use a kernel that is valid in this dimension and at these distances"
            )


def require_reachable(request: Request) -> None:
    """Refuse a `tol` or `derivatives` that no method could reach."""
    if request.target <= 0:
        single = request.domain.dtype == torch.float32
        remedy = "use a domain with dtype=torch.float64" if single else "raise tol"
        raise ToleranceError(
            f"tol={request.tol:g} is out of reach: rounding to {request.domain.dtype} alone makes an "
            f"error of {request.rounding:.2g}; {remedy}"
        )
    smoothness = request.smoothness
    if request.derivatives >= smoothness and request.derivatives > 0:
        raise SmoothnessError(
            f"derivatives={request.derivatives} needs a kernel of smoothness ν > {request.derivatives}, "
            f"but this one has ν = {smoothness:g}{'' if smoothness else ', as a NuggetKernel has'}"
        )
