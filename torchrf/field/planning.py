"""From a kernel and a domain to a plan."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrf import expansions
from torchrf._core.memory import require_memory
from torchrf.covariance import Covariance
from torchrf.covariance.laplacian import repeats_on
from torchrf.covariance.wrapped import Wrapped
from torchrf.domains import Domain, Grid
from torchrf.errors import SmoothnessError, ToleranceError
from torchrf.expansions import Accuracy, Expansion, Request
from torchrf.expansions.lattice.spacing import BYTES_PER_NODE
from torchrf.io import stored


@stored(
    "field/plan",
    objects="expansion accuracy",
    tensors="parameters buffers [fingerprint?]",
    numbers="batch_shape [erratic]",
    text="reason",
)
@dataclass
class Plan:
    """An expansion, and what held when it was made.

    Attributes:
        fingerprint: Some values of the kernel, by which a copied or loaded field knows it again.
        erratic: Whether the error can jump between nearby values in the ranges, as it does with a period.
    """

    expansion: Expansion
    accuracy: Accuracy
    reason: str
    parameters: dict[str, Tensor]
    buffers: list[Tensor]
    batch_shape: torch.Size
    fingerprint: Tensor | None = None
    erratic: bool = False


def target_covariance(
    kernel: Covariance, domain: Domain, anchors: Tensor | None, tol: float, reach: list[float] | None = None
) -> Covariance:
    """The covariance that paths on this domain should have."""
    if anchors is not None:
        return kernel.anchored(anchors)
    if domain.periodic and not repeats_on(kernel, domain):
        return Wrapped(kernel, domain.extent, 1e-4 * tol, reach)
    return kernel


def choose_anchors(kernel: Covariance, domain: Domain) -> Tensor | None:
    """Where to pin the paths of a kernel that fixes them only up to a polynomial."""
    wrapped = domain.periodic and not repeats_on(kernel, domain)
    if wrapped and (kernel.drift_degree >= 0 or not kernel.stationary):
        raise ValueError("a periodic Grid needs a stationary, positive definite kernel; use periodic=False")
    return None if kernel.drift_degree < 0 else kernel.choose_anchors(domain.probes(4096))


def sample_values(kernel: Covariance, domain: Domain) -> Tensor:
    """The kernel on a fixed set of pairs, from coincident to as far apart as the domain allows."""
    x = domain.probes(64)
    shares = torch.logspace(-3, 0.5, len(x), dtype=x.dtype, device=x.device).clamp(max=1)
    shares[0] = 0
    return kernel.diagonal(x, torch.lerp(x, x.roll(len(x) // 3 + 1, 0), shares[:, None])).nan_to_num()


def require_room(domain: Domain, memory_limit: float) -> None:
    """Refuse a Grid on which not even one field can be drawn, before any work."""
    if isinstance(domain, Grid):
        what = f"a grid of shape {domain.shape}"
        require_memory(BYTES_PER_NODE * domain.size, memory_limit, what, "use fewer nodes")


def require_positive_definite(request: Request) -> None:
    """Refuse a kernel of unknown standing whose matrix, on points of the domain, is no covariance."""
    for member in (member for member in request.members[:8] if not member.trusted):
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
            f"but this one has ν = {smoothness:g}"
        )


def make_plan(
    request: Request, method: str, options: dict[str, Any], anchors: Tensor | None
) -> tuple[Expansion, Accuracy, str]:
    """An expansion, its accuracy, and the report's reason."""
    require_reachable(request)
    expansion, accuracy, reason = expansions.plan(request, method, options)
    notes = [reason, expansion.remarks()]
    if anchors is not None:
        points = ", ".join(str(tuple(float(f"{value:.8g}") for value in point)) for point in anchors.tolist())
        notes.append(f"the paths are anchored, that is zero, at {points}")
    return expansion, accuracy, "; ".join(note for note in notes if note)
