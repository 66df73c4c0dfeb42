"""What a field is asked for, and the plan that answers it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor

from torchrf._core.caching import lasting
from torchrf._core.execution import full_precision, readable
from torchrf.coefficients import Law
from torchrf.covariance import Covariance
from torchrf.domains import Domain
from torchrf.expansions import Accuracy, Expansion, Request
from torchrf.field.parameters import Events, Params, Ranges, overall_scales
from torchrf.field.refusals import require_positive_definite
from torchrf.field.target import Target
from torchrf.io import stored
from torchrf.kernels import freeze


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
    fixed_basis: bool = False

    @property
    def readable(self) -> bool:
        """Whether Python may branch on values: not under a compiler, on the meta device or without `validate`."""
        return readable(torch.empty(0, device=self.domain.device))

    @property
    def scales(self) -> set[str]:
        """The parameters that only multiply the covariance, and so leave every relative error as it is."""
        return overall_scales(self.kernel) if self.target.scales_with_kernel else set()

    @property
    def varied(self) -> Ranges:
        """The ranges that a plan must be made for."""
        return {name: ends for name, ends in self.ranges.items() if name not in self.scales}

    def covariance(self, params: Params | None = None) -> Covariance:
        """What the paths should have, with `params` in place of the kernel's own."""
        domain = self.domain.precise
        return self.target.covariance(freeze(self.kernel, params, device=domain.device), domain, self.tol)

    def request(self, *settings: Params) -> Request:
        """What to ask of a method, so that one plan serves all these values of the parameters."""
        domain, members = self.domain.precise, []
        for params in settings:
            kernel = freeze(self.kernel, params, device=domain.device)
            members += self.target.members(kernel, domain, self.tol)
        options = self.tol, self.derivatives, self.memory_limit, self.progress
        wishes: dict[str, Any] = {
            "normal": self.law.is_normal,
            "varying": bool(self.ranges),
            "fixed_basis": self.fixed_basis,
        }
        return Request(tuple(members), domain, *options, **wishes)

    def plan(self, request: Request) -> tuple[Expansion, Accuracy, str]:
        require_positive_definite(request)
        return self.target.plan(request, self.method, self.options)

    @full_precision
    def fingerprint(self, params: Params) -> Tensor:
        """The `fingerprint` of the kernel at these parameters."""
        domain = self.domain.precise
        return fingerprint(freeze(self.kernel, params, device=domain.device), domain)


def fingerprint(kernel: Covariance, domain: Domain) -> Tensor:
    """The kernel on a fixed set of pairs, from coincident to as far apart as the domain allows."""
    x = domain.probes(64)
    shares = torch.logspace(-3, 0.5, len(x), dtype=x.dtype, device=x.device).clamp(max=1)
    shares[0] = 0
    return kernel.diagonal(x, torch.lerp(x, x.roll(len(x) // 3 + 1, 0), shares[:, None])).nan_to_num()


@stored(
    "field/plan",
    objects="expansion accuracy",
    tensors="parameters buffers [fingerprint?]",
    numbers="batch_shape [erratic] [measured_on_host]",
    text="reason",
    caches="kernel_cache",
)
@dataclass
class Plan:
    """An expansion, and what held when it was made.

    Attributes:
        fingerprint: Some values of the kernel, by which a copied or loaded field knows it again.
        kernel_cache: The frozen kernel and the domain, from which the first copy takes the fingerprint.
        erratic: Whether the error can jump between nearby values in the ranges, as it does with a period.
        measured_on_host: Whether the host measures the error as parameters change, in place of a GPU.
    """

    expansion: Expansion
    accuracy: Accuracy
    reason: str
    parameters: Params
    buffers: list[Tensor]
    batch_shape: torch.Size
    fingerprint: Tensor | None = None
    erratic: bool = False
    measured_on_host: bool = False
    kernel_cache: tuple[Covariance, Domain] | None = None

    def __getstate__(self) -> dict[str, Any]:
        if self.kernel_cache is not None:
            with lasting():
                self.fingerprint, self.kernel_cache = fingerprint(*self.kernel_cache), None
        return vars(self)

    def __copy__(self) -> "Plan":
        return Plan(**self.__getstate__())
