"""What a field's paths should be: those of a prior or, in `conditioning/`, of a posterior."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchrf._core.trees import serving
from torchrf.covariance import Covariance
from torchrf.covariance.wrapped import widest_reach
from torchrf.domains import Domain
from torchrf.expansions import Accuracy, Expansion, Request
from torchrf.field.planning import choose_anchors, make_plan, target_covariance
from torchrf.io import stored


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

    def plan(
        self, request: Request, method: str, options: Mapping[str, Any]
    ) -> tuple[Expansion, Accuracy, str]:
        return make_plan(request, method, options, self.anchors)

    def settle(self, request: Request) -> None:
        self.reach = widest_reach(request.members)
