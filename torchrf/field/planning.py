"""From a prior's kernel and a domain to an expansion."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchrf.covariance import Covariance, Sum
from torchrf.covariance.laplacian import repeats_on
from torchrf.covariance.nugget import split_nugget
from torchrf.covariance.outputs import bases_of, map_bases
from torchrf.covariance.wrapped import Wrapped
from torchrf.domains import Domain
from torchrf.expansions import Accuracy, Expansion, Request, budget
from torchrf.expansions.outputs import plan_outputs
from torchrf.field.refusals import require_reachable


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
