"""The plan cache: a field's plan, and whether it still reaches `tol` as the parameters change."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrf._core import work
from torchrf._core.batches import broadcast_shapes
from torchrf._core.caching import cached, lasting
from torchrf._core.devices import move_like
from torchrf._core.execution import full_precision
from torchrf._core.trees import detached, fixed_tensors, same_values, structure
from torchrf.covariance import Covariance
from torchrf.errors import ToleranceError
from torchrf.expansions import Accuracy, Basis
from torchrf.field.cumulants import Remainder, warn_if_washed_out
from torchrf.field.job import Job, Plan
from torchrf.field.parameters import Params, require_valid
from torchrf.field.ranges import plan_over, prior_ranges
from torchrf.field.remeasure import KernelState, Remeasurement, kernel_state
from torchrf.io import stored
from torchrf.kernels import freeze, natural_parameters, parameter_event_shapes

# The wanted covariance and the plan's basis, at some values of the parameters.
Frozen = tuple[Covariance, Basis]
# On a GPU a measurement is hundreds of small operations and several waits. So the host takes it over for any plan
# that it makes in fewer modelled seconds than this: an FFT of about 1024² nodes, or a dense factor of 1,500 points.
HOST_SECONDS = 0.15


@dataclass
class Measured:
    """What is known at one state of the kernel: the plan's accuracy and, once asked for, its basis."""

    state: tuple[KernelState, list[Tensor]]
    accuracy: Accuracy
    frozen_cache: Frozen | None = None
    remainder_cache: Remainder | None = None


@stored(
    "field/plan_cache",
    objects="plan",
    numbers="warned_outside_ranges",
    caches="measured structure told remeasurement_cache checked_cache",
)
class PlanCache:
    """A plan, and what has been measured of it at the kernel's present parameters."""

    def __init__(self, plan: Plan, warned_outside_ranges: bool = False) -> None:
        self.plan, self.warned_outside_ranges = plan, warned_outside_ranges
        self.measured: Measured | None = None
        self.structure: list[Any] | None = None
        self.told = False  # that the law washes out

    @classmethod
    def start(cls, job: Job) -> tuple[Job, "PlanCache"]:
        """The first plan for a kernel. The job gains the ranges of the kernel's priors, if one plan covers them."""
        with work.progress("Planning", job.progress):
            wide = job._replace(ranges=prior_ranges(job) | job.ranges)
            try:
                job, plan = wide, _make_plan(wide)
            except ToleranceError:
                if wide.ranges == job.ranges:
                    raise
                plan = _make_plan(job)
                plan.reason += ". The kernel's priors are too wide for one plan; give ranges= for inference"
        cache = cls(plan)
        cache._note_fresh(job)
        return job, cache

    def replan(self, job: Job) -> None:
        """Plan anew at the kernel's present parameters, which changes what coefficients mean."""
        with work.progress("Planning", job.progress):
            self.plan = _make_plan(job)
        self._note_fresh(job)

    def _note_fresh(self, job: Job) -> None:
        with lasting():
            self.measured = Measured(detached(_state(job)), self.plan.accuracy)
        self.structure = structure(job.kernel)
        if not (job.law.is_normal or self.told) and job.readable:
            with torch.no_grad():
                self.told = warn_if_washed_out(job, self.plan.expansion, self.frozen(job)[1])

    def fits(self, job: Job) -> bool:
        """False if the kernel, a part of it or a plain attribute was replaced since the plan was made."""
        if structure(job.kernel) == self.structure or not job.readable:
            return True
        # A copied or loaded field knows its kernel by some values. The slack is for a cast to another dtype.
        if self.structure is not None or parameter_event_shapes(job.kernel) != job.events:
            return False
        if (planned := self.plan.fingerprint) is not None:
            with torch.no_grad():
                found = move_like(job.fingerprint(self.plan.parameters), planned)
            slack = 1e-5 * planned.abs().max()
            if found.shape != planned.shape or not (found - planned).abs().max() <= slack:
                return False
        self.structure = structure(job.kernel)
        return True

    def batch_shape(self, job: Job) -> torch.Size:
        return broadcast_shapes(self.plan.batch_shape, job.target.batch_shape)

    def frozen(self, job: Job, params: Params | None = None, renew: bool = False) -> Frozen:
        """The covariance and the basis, from the cache where no gradient has to pass through them.

        With `renew`, a plan that no longer reaches `tol` is replaced first.
        """

        def build() -> Frozen:
            covariance = job.covariance(params)
            return covariance, self.plan.expansion.basis(covariance)

        reusable = not params and not (torch.is_grad_enabled() and _needs_gradient(job))
        measured = self.measure(job) if reusable or renew else None
        if renew and measured is not None and not self._accepts(job, measured.accuracy):
            self.replan(job)
            measured = self.measured
        return cached(measured, "frozen_cache", build, reusable=reusable and measured is not None)

    def measure(self, job: Job) -> Measured | None:
        """Bring what is known up to the kernel's present state. None where values cannot be read."""
        if not job.readable:
            return None
        # GPyTorch sets parameters through `.data`, which leaves no trace but the values themselves.
        state = _state(job)
        if self.measured is None or not same_values(state, self.measured.state):
            with lasting():
                self.measured = Measured(detached(state), self._remeasurement().accuracy(job, state[0], {}))
        return self.measured

    def reaches_tol(self, job: Job, params: Params | None = None, excused: Collection[str] = ()) -> bool:
        """Whether the plan serves these parameters, as far as can be told. A size set by the user always does."""
        if params:
            accuracy = self._remeasurement().accuracy(job, kernel_state(job, params), params, excused)
            return self._accepts(job, accuracy)
        measured = self.measure(job)
        return measured is None or self._accepts(job, measured.accuracy)

    def _remeasurement(self) -> Remeasurement:
        known = getattr(self, "remeasurement_cache", None)
        if known is None or known.plan is not self.plan:
            with lasting():
                known = self.remeasurement_cache = Remeasurement(self.plan)
        return known

    def _accepts(self, job: Job, accuracy: Accuracy) -> bool:
        return self.plan.expansion.fixed_size or job.request().accepts(accuracy)


@full_precision
def _make_plan(job: Job) -> Plan:
    with lasting(), work.allowance(math.inf) as account:
        parameters = {name: value.clone() for name, value in natural_parameters(job.kernel).items()}
        for name, value in parameters.items():
            require_valid(job.kernel, name, value)
        if job.varied:
            request, expansion, accuracy, reason = plan_over(job)
        else:
            request = job.request({})
            expansion, accuracy, reason = job.plan(request)
        # Refuses Lévy noise where there are no cells.
        expansion.coefficient_law(job.law)
        job.target.settle(request)
        buffers = [tensor.clone() for tensor in fixed_tensors(job.kernel)]
        plan = Plan(expansion, accuracy, reason, parameters, buffers, job.covariance().batch_shape)
        plan.erratic, member = request.erratic, request.members[0]
        quick = account.spent <= HOST_SECONDS * len(request.members)
        plan.measured_on_host = quick and member.stationary and not member.calls_user_code
        plan.kernel_cache = freeze(job.kernel, device=request.domain.device), request.domain
        return plan


def _state(job: Job) -> tuple[KernelState, list[Tensor]]:
    return kernel_state(job), job.target.tensors()


def _needs_gradient(job: Job) -> bool:
    trains = any(parameter.requires_grad for parameter in job.kernel.parameters())
    return trains or any(tensor.requires_grad for tensor in job.target.tensors())
