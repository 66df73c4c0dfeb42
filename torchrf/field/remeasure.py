"""The accuracy of a plan at parameters other than those it was made for."""

import math
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from torchrf._core.caching import cached
from torchrf._core.devices import host_copies
from torchrf._core.trees import fixed_tensors, same_values, serving
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.domains import Domain
from torchrf.expansions import Accuracy, Expansion
from torchrf.expansions.accuracy import extremes
from torchrf.field.job import Job, Plan
from torchrf.field.parameters import Params, require_valid, within
from torchrf.kernels import natural_parameters

_HOST = torch.device("cpu")


class KernelState(NamedTuple):
    """A kernel's parameters in natural units, and its `fixed_tensors`, on the host."""

    parameters: Params
    fixed: list[Tensor]

    @classmethod
    def of(cls, parameters: Params, fixed: list[Tensor]) -> "KernelState":
        copies = host_copies([*parameters.values(), *fixed])
        return cls(dict(zip(parameters, copies, strict=False)), copies[len(parameters) :])


@torch.no_grad()
def kernel_state(job: Job, params: Params | None = None) -> KernelState:
    """The kernel as it is now, with `params` in place of its own. It takes one wait for the device."""
    return KernelState.of(natural_parameters(job.kernel) | (params or {}), fixed_tensors(job.kernel))


class Remeasurement:
    """Measures one plan again and again, where it can without touching the device."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.planned = plan, KernelState.of(plan.parameters, plan.buffers)
        self.host_cache: tuple[Domain, Expansion] | None = None

    @torch.no_grad()
    def accuracy(
        self, job: Job, state: KernelState, params: Params, excused: Collection[str] = ()
    ) -> Accuracy:
        """That in a state: measured, unless the plan was made for all parameters that are not `excused`.

        Args:
            params: Those of the state's parameters that are not the kernel's own, on the kernel's device.
        """
        plan, planned, values, free = self.plan, self.planned, state.parameters, {*job.scales, *excused}

        def planned_for(name: str, value: Tensor) -> bool:
            if name in job.ranges:
                return within(job.ranges[name], value)
            return same_values(value, planned.parameters[name])

        moved = [name for name in values if name not in free and not planned_for(name, values[name])]
        # A plan from an older file lists the buffers alone, which come first.
        older = plan.fingerprint is None and plan.kernel_cache is None
        fixed = state.fixed[: len(planned.fixed) if older else None]
        same_parameters = not moved or same_values(values, planned.parameters)
        if same_parameters and same_values(fixed, planned.fixed) and job.target.is_as_planned():
            if not plan.erratic or excused:
                return plan.accuracy
            return Accuracy.worst([plan.accuracy, _aliasing(job, plan, params)])
        for name in moved:
            require_valid(job.kernel, name, values[name])
        expansion = plan.expansion
        if plan.measured_on_host and job.domain.device != _HOST:
            domain, expansion = cached(
                self,
                "host_cache",
                lambda: (job.domain.precise.to(device=_HOST), serving(plan.expansion, _HOST)),
            )
            job, params = job._replace(domain=domain, target=job.target.to(_HOST)), values
        request = job.request(params)
        members = extremes(request, max(math.prod(plan.batch_shape), 4))
        return Accuracy.worst(expansion.accuracy(member, request) for member in members)


def _aliasing(job: Job, plan: Plan, params: Params) -> Accuracy:
    """The error of the variance at a few points. It is cheap, and shows where a period in the ranges is aliased."""
    covariance = job.covariance(params)
    basis, errors = plan.expansion.basis(covariance), []
    points = job.domain.precise.probes(64)
    for at in FunctionalList.partials(points, job.derivatives, covariance.outputs).parts:
        wanted = covariance.diagonal(at)
        largest = wanted.amax(-1, keepdim=True).clamp(min=1e-300)
        errors.append(((basis.variance(at) - wanted).abs() / largest).max())
    # These points may miss the largest variance, so only a clear excess counts.
    error = float(torch.stack(errors).max())
    return Accuracy(0.0 if error <= (1 if covariance.stationary else 2) * job.tol else error, True)
