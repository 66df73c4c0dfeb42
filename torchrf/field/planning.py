"""From a prior's kernel and a domain to an expansion, and the requests that are refused on the way."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrf._core.memory import require_memory
from torchrf.covariance import Covariance, Sum
from torchrf.covariance.laplacian import repeats_on
from torchrf.covariance.nugget import split_nugget
from torchrf.covariance.outputs import bases_of, map_bases
from torchrf.covariance.wrapped import Wrapped
from torchrf.domains import Domain, Grid, LonLatGrid
from torchrf.errors import SmoothnessError, ToleranceError
from torchrf.expansions import Accuracy, Expansion, Request, budget
from torchrf.expansions.lattice.spacing import BYTES_PER_NODE
from torchrf.expansions.outputs import plan_outputs


def target_covariance(
    kernel: Covariance, domain: Domain, anchors: Tensor | None, tol: float, reach: list[float] | None = None
) -> Covariance:
    """The covariance that paths on this domain should have."""
    if kernel.outputs:
        return map_bases(
            kernel,
            lambda base: target_covariance(
                base, domain, anchors if base.drift_degree >= 0 else None, tol, reach
            ),
        )
    others, white = split_nugget(kernel, domain.dim)
    if white is not None:
        return Sum([target_covariance(others, domain, anchors, tol, reach), white])
    if anchors is not None:
        return kernel.anchored(anchors)
    if _needs_wrapping(kernel, domain):
        return Wrapped(kernel, domain.extent, budget.WRAPPED_TAIL * tol, reach)
    return kernel


def choose_anchors(kernel: Covariance, domain: Domain) -> Tensor | None:
    """Where to pin the paths of a kernel that fixes them only up to a polynomial."""
    bases = bases_of(kernel)
    if any(
        _needs_wrapping(base, domain) and (base.drift_degree >= 0 or not base.stationary) for base in bases
    ):
        raise ValueError("a periodic Grid needs a stationary, positive definite kernel; use periodic=False")
    return (
        None if all(base.drift_degree < 0 for base in bases) else kernel.choose_anchors(domain.probes(4096))
    )


def _needs_wrapping(kernel: Covariance, domain: Domain) -> bool:
    return domain.periodic and not repeats_on(kernel, domain)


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
        remedy = (
            "use a domain with dtype=torch.float64" if request.domain.dtype == torch.float32 else "raise tol"
        )
        raise ToleranceError(
            f"tol={request.tol:g} is out of reach: rounding to {request.domain.dtype} alone makes an "
            f"error of {request.rounding:.2g}; {remedy}"
        )
    smoothness = min(member.smoothness for member in request.members)
    if request.derivatives >= smoothness and request.derivatives > 0:
        raise SmoothnessError(
            f"derivatives={request.derivatives} needs a kernel of smoothness ν > {request.derivatives}, "
            f"but this one has ν = {smoothness:g}{'' if smoothness else ', as a NuggetKernel has'}"
        )


def make_plan(
    request: Request, method: str, options: Mapping[str, Any], anchors: Tensor | None
) -> tuple[Expansion, Accuracy, str]:
    """An expansion, its accuracy, and the report's reason."""
    require_reachable(request)
    expansion, accuracy, reason = plan_outputs(request, method, options)
    notes = [reason, expansion.remarks()]
    if anchors is not None:
        points = ", ".join(str(tuple(float(f"{value:.8g}") for value in point)) for point in anchors.tolist())
        notes.append(f"the paths are anchored, that is zero, at {points}")
    return expansion, accuracy, "; ".join(note for note in notes if note)
