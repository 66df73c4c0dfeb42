"""What a field's paths should be: those of a prior or, in `conditioning/`, of a posterior."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import gpytorch
import torch
from torch import Tensor

from torchrf._core.devices import move, precise_dtype
from torchrf._core.execution import readable
from torchrf._core.trees import map_tensors
from torchrf.coefficients import Law
from torchrf.covariance import Covariance
from torchrf.covariance.wrapped import widest_reach
from torchrf.domains import Domain
from torchrf.expansions import Accuracy, Expansion, Request
from torchrf.field.parameters import Events, Params, Ranges, overall_scales
from torchrf.field.planning import choose_anchors, make_plan, target_covariance
from torchrf.io import stored
from torchrf.kernels import freeze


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

    def plan(
        self, request: Request, method: str, options: Mapping[str, Any]
    ) -> tuple[Expansion, Accuracy, str]:
        """An expansion, its accuracy, and the report's reason."""
        raise NotImplementedError

    def settle(self, request: Request) -> None:
        """Take note of the request whose plan the field has taken."""

    def to(self, device: torch.device) -> Self:
        return map_tensors(self, lambda tensor: move(tensor, device))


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

    def plan(
        self, request: Request, method: str, options: Mapping[str, Any]
    ) -> tuple[Expansion, Accuracy, str]:
        return make_plan(request, method, options, self.anchors)

    def settle(self, request: Request) -> None:
        self.reach = widest_reach(request.members)


class Job(NamedTuple):
    """All that a field is asked for, at one moment. See `RandomField`; `events` are the parameters' shapes."""

    kernel: gpytorch.kernels.Kernel
    target: Target
    domain: Domain
    law: Law
    tol: float
    derivatives: int
    ranges: Ranges
    events: Events
    method: str
    options: dict[str, Any]
    memory_limit: float
    progress: bool

    @property
    def readable(self) -> bool:
        """Whether Python may branch on values: not under a compiler, on the meta device or without `validate`."""
        return readable(torch.empty(0, device=self.domain.device))

    @property
    def planning_domain(self) -> Domain:
        """A device without float64 plans on the CPU."""
        wide = precise_dtype(self.domain.device) == torch.float64
        return self.domain if wide else self.domain.to(device="cpu")

    @property
    def scales(self) -> set[str]:
        """The parameters that only multiply the covariance, and so leave every relative error as it is."""
        return overall_scales(self.kernel) if self.target.scales_with_kernel else set()

    def covariance(self, params: Params | None = None) -> Covariance:
        """What the paths should have, with `params` in place of the kernel's own."""
        device = self.domain.device
        kernel = freeze(self.kernel, params, dtype=precise_dtype(device), device=device)
        return self.target.covariance(kernel, self.domain, self.tol)

    def request(self, *settings: Params) -> Request:
        """What to ask of a method, so that one plan serves all these values of the parameters."""
        domain, members = self.planning_domain, []
        for params in settings:
            members += self.target.members(
                freeze(self.kernel, params, device=domain.device), domain, self.tol
            )
        options = self.tol, self.derivatives, self.memory_limit, self.progress
        return Request(tuple(members), domain, *options, normal=self.law.is_normal, varying=bool(self.ranges))

    def plan(self, request: Request) -> tuple[Expansion, Accuracy, str]:
        return self.target.plan(request, self.method, self.options)
