"""The accuracy of a plan at parameters other than those it was made for."""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from torchrf._core.trees import fixed_tensors, same_values
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.expansions import Accuracy
from torchrf.expansions.accuracy import extremes
from torchrf.field.job import Job, Plan
from torchrf.field.parameters import Params, require_valid, within
from torchrf.kernels import natural_parameters


@torch.no_grad()
def accuracy_at(job: Job, plan: Plan, params: Params, excused: Collection[str] = ()) -> Accuracy:
    """The plan's accuracy with `params`: measured, unless it was made for all of them that are not `excused`."""

    def planned_for(name: str, value: Tensor) -> bool:
        if name in job.ranges:
            return within(job.ranges[name], value)
        return same_values(value, plan.parameters[name])

    values, free = natural_parameters(job.kernel) | params, {*job.scales, *excused}
    moved = [name for name in values if name not in free and not planned_for(name, values[name])]
    # A plan from an older file lists the buffers alone, which come first.
    older = plan.fingerprint is None and plan.kernel_cache is None
    fixed = fixed_tensors(job.kernel)[: len(plan.buffers) if older else None]
    same_parameters = not moved or same_values(values, plan.parameters)
    if same_parameters and same_values(fixed, plan.buffers) and job.target.is_as_planned():
        if not plan.erratic or excused:
            return plan.accuracy
        return Accuracy.worst([plan.accuracy, _aliasing(job, plan, params)])
    for name in moved:
        require_valid(job.kernel, name, values[name])
    request, expansion = job.request(params), plan.expansion
    members = extremes(request, max(math.prod(plan.batch_shape), 4))
    return Accuracy.worst(expansion.accuracy(member, request) for member in members)


def _aliasing(job: Job, plan: Plan, params: Params) -> Accuracy:
    """The error of the variance at a few points. It is cheap, and shows where a period in the ranges is aliased."""
    covariance = job.covariance(params)
    basis, errors = plan.expansion.basis(covariance), []
    for at in FunctionalList.partials(
        job.domain.precise.probes(64), job.derivatives, covariance.outputs
    ).parts:
        wanted = covariance.diagonal(at)
        largest = wanted.amax(-1, keepdim=True).clamp(min=1e-300)
        errors.append(((basis.variance(at) - wanted).abs() / largest).max())
    # These points may miss the largest variance, so only a clear excess counts.
    error = float(torch.stack(errors).max())
    return Accuracy(0.0 if error <= (1 if covariance.stationary else 2) * job.tol else error, True)
