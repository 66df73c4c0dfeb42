"""What a field's paths should be: those of a prior or, in `conditioning/`, of a posterior."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchrf._core.trees import serving
from torchrf.covariance import Covariance, Sum
from torchrf.covariance.laplacian import repeats_on
from torchrf.covariance.nugget import split_nugget
from torchrf.covariance.outputs import bases_of, map_bases
from torchrf.covariance.wrapped import Wrapped, widest_reach
from torchrf.domains import Domain
from torchrf.expansions import Accuracy, Expansion, Request, budget
from torchrf.expansions.outputs import plan_outputs
from torchrf.field.refusals import require_reachable
from torchrf.io import stored

# An expansion, its accuracy, and the report's reason.
Planned = tuple[Expansion, Accuracy, str]


class Target:
    """Which covariance is wanted of a kernel, what else that depends on, and how it is planned.

    Attributes:
        settled: The attributes that planning sets. A `state_dict` carries them with the plan.
        widest_prior: A prior on a parameter is planned for only if its ends are within this ratio.
    """

    settled: ClassVar[tuple[str, ...]]
    widest_prior: ClassVar[float] = math.inf

    def covariance(self, kernel: Covariance, domain: Domain, tol: float) -> Covariance:
        """What the paths should have, for a kernel that is frozen at some parameters. It is differentiable."""
        raise NotImplementedError

    def members(self, kernel: Covariance, domain: Domain, tol: float) -> list[Covariance]:
        """The same for each member of the kernel's batch, as planning takes them."""
        return self.covariance(kernel, domain, tol).members()

    @property
    def batch_shape(self) -> torch.Size:
        """Batch axes that do not come from the kernel."""
        return torch.Size()

    @property
    def scales_with_kernel(self) -> bool:
        """Whether a multiple of the kernel gives that multiple of the covariance."""
        return True

    def tensors(self) -> list[Tensor]:
        """What the paths depend on besides the kernel, as it is now."""
        return []

    def is_as_planned(self) -> bool:
        """Whether those of the `tensors` that shape the covariance are as `settle` found them."""
        return True

    def started(self, kernel: Covariance, domain: Domain) -> Self:
        """The target with which to make the first plan for a kernel."""
        return self

    def plan(self, request: Request, method: str, options: Mapping[str, Any]) -> Planned:
        raise NotImplementedError

    def settle(self, request: Request) -> None:
        """Take note of the request whose plan the field has taken."""

    def to(self, device: torch.device) -> Self:
        return serving(self, device)


@stored("field/prior_target", tensors="anchors?", numbers="reach?")
@dataclass
class PriorTarget(Target):
    """The kernel itself: anchored if it fixes paths only up to a polynomial, and wrapped on a periodic Grid.

    Attributes:
        anchors: The points at which the paths are zero.
        reach: How far the wrapped sum goes along each axis.
    """

    anchors: Tensor | None = None
    reach: list[float] | None = None
    settled = ("anchors", "reach")

    def covariance(self, kernel: Covariance, domain: Domain, tol: float) -> Covariance:
        return target_covariance(kernel, domain, self.anchors, tol, self.reach)

    def started(self, kernel: Covariance, domain: Domain) -> Self:
        return type(self)(choose_anchors(kernel, domain))

    def plan(self, request: Request, method: str, options: Mapping[str, Any]) -> Planned:
        require_reachable(request)
        expansion, accuracy, reason = plan_outputs(request, method, options)
        notes = [reason, expansion.remarks()]
        if self.anchors is not None:
            points = [tuple(float(f"{value:.8g}") for value in point) for point in self.anchors.tolist()]
            notes.append(f"the paths are anchored, that is zero, at {', '.join(map(str, points))}")
        return expansion, accuracy, "; ".join(note for note in notes if note)

    def settle(self, request: Request) -> None:
        self.reach = widest_reach(request.members)


def target_covariance(
    kernel: Covariance, domain: Domain, anchors: Tensor | None, tol: float, reach: list[float] | None = None
) -> Covariance:
    """The covariance that paths on this domain should have."""
    if kernel.outputs:

        def scalar(base: Covariance) -> Covariance:
            return target_covariance(base, domain, anchors if base.drift_degree >= 0 else None, tol, reach)

        return map_bases(kernel, scalar)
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
    wrapped = [base for base in bases if _needs_wrapping(base, domain)]
    if any(base.drift_degree >= 0 or not base.stationary for base in wrapped):
        raise ValueError("a periodic Grid needs a stationary, positive definite kernel; use periodic=False")
    drifts = any(base.drift_degree >= 0 for base in bases)
    return kernel.choose_anchors(domain.probes(4096)) if drifts else None


def _needs_wrapping(kernel: Covariance, domain: Domain) -> bool:
    return domain.periodic and not repeats_on(kernel, domain)
