"""One plan for a range of parameter values.

The plan is made for values that stand for the ranges: the diagonal of their box, its corners and a few inside. It is
then measured at quasi-random other values, and made again with those at which it failed.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterable

import gpytorch
import numpy as np
import torch

from torchrf._core import work
from torchrf.covariance import Covariance
from torchrf.domains.continuous import halton
from torchrf.expansions import Accuracy, Expansion, Request, budget
from torchrf.expansions.refinement import refine
from torchrf.field.job import Job
from torchrf.field.parameters import Events, Params, Ranges, is_positive

# The share of a prior that its range leaves out at each end.
PRIOR_TAIL = 0.001
# How far the kernel's values may travel over the ranges, in units of the largest, before the error counts as
# erratic. A lengthscale moves them by 2 or so however wide its range; a period by 2 for each cycle that it slips.
SMOOTH_TRAVEL = 4.0
# How many plans are tried, and how many of the values at which one failed are added to the next.
ROUNDS, ADDED = 6, 8


def plan_over(job: Job) -> tuple[Request, Expansion, Accuracy, str]:
    """A plan for the kernel's present parameters and the job's ranges, with the request that it answers."""
    box = _Box(job.varied, job.events)
    travel = _travel(job, box)
    # The kernel's own parameters come last.
    request = dataclasses.replace(job.request(*box.outline(), {}), erratic=travel > SMOOTH_TRAVEL)
    expansion, accuracy, reason = job.plan(request)
    trials = min(math.ceil(2 * travel) + 2 * box.dim, 48)
    failed: list[Covariance] = []

    def attempt(setting: tuple[int, Request]) -> tuple[tuple[Request, Expansion, Accuracy, str], Accuracy]:
        number, asked = setting
        plan = job.plan(asked) if number else (expansion, accuracy, reason)
        found = []
        for member in job.request(*box.scattered(trials, seed=number)).members:
            work.spend(0.0, "measuring within the ranges")
            found.append((plan[0].accuracy(member, request), member))
        found.sort(key=lambda pair: -pair[0].error)
        failed[:] = [member for reached, member in found if request.excess(reached) > 1][:ADDED]
        between = Accuracy.worst(reached for reached, _ in found)
        overall = dataclasses.replace(Accuracy.worst([plan[1], between]), is_bound=False)
        return (asked, plan[0], overall, plan[2]), between

    def tighten(setting: tuple[int, Request], _: Accuracy) -> tuple[int, Request] | None:
        number, asked = setting
        tol = asked.rounding + budget.BETWEEN_MEMBERS * asked.target
        asked = dataclasses.replace(asked, members=(*failed, *asked.members), tol=tol, erratic=True)
        return (number + 1, asked) if number + 1 < ROUNDS else None

    if expansion.fixed_size:
        return attempt((0, request))[0]
    remedy = "that is within ranges=, so narrow them or raise tol"
    return refine(request, expansion.method, attempt, (0, request), tighten, remedy, patience=ROUNDS)[0]


def prior_ranges(job: Job) -> Ranges:
    """For each prior registered as `<parameter>_prior`, its support if bounded, else what holds nearly all of it."""
    ranges, widest = {}, job.target.widest_prior
    for label, _, prior, _, _ in gpytorch.Module.named_priors(job.kernel):
        name = label.removesuffix("_prior")
        if name not in job.events or name in job.scales:
            continue
        ends = [getattr(prior.support, end, None) for end in ("lower_bound", "upper_bound")]
        if any(end is None for end in ends) or torch.as_tensor(ends[0], device="cpu").min() <= 0:
            with torch.random.fork_rng(), torch.no_grad():
                torch.manual_seed(0)
                draws = prior.sample(torch.Size([8192])).reshape(8192, -1).sort(0).values
            ends = [draws[int(8192 * PRIOR_TAIL)], draws[-1 - int(8192 * PRIOR_TAIL)]]
        low = float(torch.as_tensor(ends[0], device="cpu").min())
        high = float(torch.as_tensor(ends[1], device="cpu").max())
        if low <= 0 and is_positive(job.kernel, name):
            low = 1e-3 * high
        if math.isinf(widest) or high <= widest * low:
            ranges[name] = low, high
    return ranges


class _Box:
    """The ranges as a unit cube with an axis for each number, which spans positive ranges by their logarithms."""

    def __init__(self, ranges: Ranges, events: Events) -> None:
        self.ranges, self.events = ranges, events
        self.sizes = [events[name].numel() for name in ranges]
        self.dim = sum(self.sizes)

    def at(self, positions: Iterable[np.ndarray]) -> list[Params]:
        return [self._values(np.split(position, np.cumsum(self.sizes)[:-1])) for position in positions]

    def diagonal(self, count: int) -> list[Params]:
        return self.at(np.linspace([0] * self.dim, 1, count))

    def scattered(self, count: int, seed: int) -> list[Params]:
        return self.at((halton(count, self.dim) + np.random.default_rng(seed).random(self.dim)) % 1)

    def outline(self) -> list[Params]:
        """Values that stand for the whole: the diagonal in steps of a factor 1.4, corners, and a few inside."""
        spans = [math.log(high / low) if low > 0 else 2.0 for low, high in self.ranges.values()]
        found = self.diagonal(min(2 + math.ceil(max(spans) / math.log(1.4)), 16))
        if self.dim > 4:
            found += self.at(halton(14, self.dim).round())
        else:
            found += self.at(np.array(list(itertools.product((0.0, 1.0), repeat=self.dim)))[1:-1])
        return found + self.at(halton(6, self.dim)) if self.dim > 1 else found

    def _values(self, parts: list[np.ndarray]) -> Params:
        values = {}
        for (name, (low, high)), part in zip(self.ranges.items(), parts, strict=True):
            value = low * (high / low) ** part if low > 0 else low + (high - low) * part
            values[name] = torch.from_numpy(value).reshape(self.events[name])
        return values


def _travel(job: Job, box: _Box) -> float:
    """How far the kernel's values move, relative to the largest, as all parameters cross their ranges."""
    steps, batch = box.diagonal(24), [1] * len(job.kernel.batch_shape)
    stacked = {name: torch.stack([params[name] for params in steps]) for name in box.ranges}
    values = job.fingerprint({name: value.unflatten(0, (24, *batch)) for name, value in stacked.items()})
    # A parameter that the kernel does not use adds no axis.
    values = values + values.new_zeros(24, *batch, 1)
    values = values / values.abs().amax(-1, keepdim=True).clamp(min=1e-300)
    return float(values.diff(dim=0).abs().flatten(1).amax(1).sum())
