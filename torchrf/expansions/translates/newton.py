"""The Newton basis on P-greedy centres (Porcu and Schaback, section 4).

Each centre goes where the most variance is still missing. `Greedy` does that among fixed candidates. A domain with
too many points for that gives a sample of them, which grows with the basis; the domain is then searched for points
that the sample passed over, and they are the next candidates. If that meets `tol` but not the rule for neighbours,
the goal is lowered. Centres are only ever added, so no work is lost.
"""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchrf._core import work
from torchrf._core.checks import as_count
from torchrf._core.memory import require_memory
from torchrf.covariance import Covariance, Scaled, Sum
from torchrf.covariance.functional_lists import FunctionalList, distinct
from torchrf.domains import FiniteDomain
from torchrf.expansions import budget, costs
from torchrf.expansions.accuracy import Truncation, largest_missing, largest_variances
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.refinement import refine
from torchrf.expansions.translates.basis import TranslateBasis
from torchrf.expansions.translates.greedy import Greedy
from torchrf.expansions.translates.rank import CANDIDATES_PER_CENTER, estimate_rank, search_seconds
from torchrf.io import stored

# Below this relative variance, pivots are rounding noise.
NOISE = 2e-15
# Finite domains up to this size are searched whole at every step.
SEARCHED_WHOLE = 40_000
# The centres that are added at a time.
BLOCK = 96
# On a large mesh, the nodes that stand for it while the rule for neighbours is still far off.
SAMPLED_NODES = 1024


@stored("expansion/newton", objects="sites", tensors="history", numbers="jitter fixed_size num_coefficients")
class Newton(Expansion):
    """Nⱼ(x) Nⱼ(xⱼ) = K(x, xⱼ) − Σ_{k<j} Nₖ(x) Nₖ(xⱼ), with xⱼ where the most variance is still missing.

    Under `derivatives=`, partial derivatives compete with values to become centres.

    Attributes:
        history: The largest truncation variance on the candidates before each step, `(m,)`.
    """

    method = "newton"
    least_cost = costs.POINT_SEARCH

    def __init__(
        self, sites: FunctionalList, history: Tensor, jitter: float, fixed_size: bool = False
    ) -> None:
        self.sites, self.history, self.jitter, self.fixed_size = sites, history, jitter, fixed_size
        self.num_coefficients = len(sites)

    @property
    def centers(self) -> Tensor:
        """The centres in the order in which they were chosen, `(m, d)` in float64."""
        return self.sites.points

    @classmethod
    def plan(cls, request: Request, *, rank: int | None = None, block: int = BLOCK) -> tuple[Self, Accuracy]:
        """Choose centres until `tol` holds, or `rank` of them, up to `block` at a time."""
        rank = None if rank is None else as_count(rank, "rank")
        search = CenterSearch(request, cls.method, rank, as_count(block, "block"))
        accuracy = search.run(request.target)
        return cls(search.sites, search.history, search.jitter, rank is not None), accuracy

    @classmethod
    def cost(cls, request: Request) -> float:
        rank = max(estimate_rank(member, request) for member in (request.members[0], request.members[-1]))
        per_translate = costs.KERNEL_VALUE + costs.MULTIPLY_ADD * costs.TYPICAL_PATHS
        return search_seconds(request, rank) + costs.typical_points(request.domain) * rank * per_translate

    def basis(self, covariance: Covariance) -> TranslateBasis:
        return TranslateBasis(covariance, self.sites, self.jitter)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return Truncation(self.basis(member), member, self.sites.points, request).accuracy()


class CenterSearch:
    """Greedy runs on ever more candidates, each checked by a search of the whole domain."""

    def __init__(self, request: Request, method: str, rank: int | None = None, block: int = BLOCK) -> None:
        self.request, self.method, self.rank, self.block = request, method, rank, block
        domain = request.domain
        self.finite, self.available = isinstance(domain, FiniteDomain), domain.size
        self.whole = self.available <= max(SEARCHED_WHOLE, CANDIDATES_PER_CENTER * (rank or 0))
        self.sites = FunctionalList.partials(domain.probes(1), request.derivatives)[:0]
        self.history = self.sites.points.new_empty(0)
        self.smallest_pivot = 1.0
        self.rounds, self.charged = 0, 0.0
        # Whether further centres would be rounding noise, or would not help.
        self.exhausted = False
        # On a domain that is searched whole, a lower goal continues the same run.
        self.greedy: Greedy | None = None
        if rank is not None:
            most = min(rank, self.available * len(self.sites.parts))
            what = f"a Newton basis of rank {most}"
            require_memory(self._memory(most), request.memory_limit, what, "lower rank")

    @property
    def jitter(self) -> float:
        return min(4 * len(self.sites) * torch.finfo(torch.float64).eps, 1e-3 * self.smallest_pivot)

    def run(self, goal: float) -> Accuracy:
        """Serve every member in turn, down to a missing variance. Further centres never raise an earlier error."""
        request, members = self.request, list(self.request.members)
        if len(members) > 1:
            members.sort(key=lambda member: -estimate_rank(member, request))
        if request.erratic and self.rank is None:
            # Centres that resolve several periods at once have enough to spare for any other.
            self._serve(mean_kernel(members[:: math.ceil(len(members) / 4)], request), goal)
        return Accuracy.worst([self._serve(member, goal) for member in members])

    def _serve(self, member: Covariance, goal: float) -> Accuracy:
        request, scales = self.request, largest_variances(member, self.request)

        def attempt(level: float) -> tuple[None, Accuracy]:
            return None, self._reach(member, scales, level, goal)

        def lowered(level: float, accuracy: Accuracy) -> float | None:
            factor = min(0.5, max(1e-2, 1 / request.excess(accuracy)))
            return None if self.exhausted else factor * min(level, accuracy.error)

        try:
            if self.rank is not None:
                return self._reach(member, scales, 0.0, 0.0)
            # The worst increment can stay level while the centres go elsewhere.
            return refine(request, self.method, attempt, goal, lowered, "raise tol", math.inf)[1]
        finally:
            self.greedy = None

    def _reach(self, member: Covariance, scales: Tensor, goal: float, allowed: float) -> Accuracy:
        """Add centres until `goal` holds on the candidates and `allowed` everywhere, or none would help."""
        request = self.request
        margin = request.with_margin(Accuracy(1.0, self.finite)).error
        # Off the candidates more is missing, so they are held to a lower level.
        threshold = max(NOISE, goal / margin if self.finite else budget.CANDIDATES * goal)
        worst = None
        while True:
            before = len(self.sites)
            greedy = self._select(member, scales, threshold, worst)
            self.rounds += 1
            self.exhausted = threshold == NOISE or (worst is not None and len(self.sites) == before)
            basis = TranslateBasis(member, self.sites, self.jitter)
            truncation = Truncation(basis, member, self.sites.points, request, scales)
            if self.finite and not (self.whole or self.exhausted):
                # Measuring every node takes far longer than choosing the centres, so a sample must pass first.
                sampled = Accuracy(goal, False, budget.PEAK_MARGIN * truncation.increments(SAMPLED_NODES))
                if sampled.increments > request.increment_target:
                    self._go_on(len(self.sites))
                    return sampled
            if self.whole:
                sites, missing = greedy.candidates, greedy.residual.abs() + self.jitter
            else:
                sites, missing = truncation.search(self.rounds)
            error = largest_missing(missing)
            if margin * error > allowed and not self.exhausted:
                self._go_on(len(self.sites))
            if margin * error <= allowed or self.whole or self.exhausted:
                return Accuracy(error, self.finite, truncation.increments())
            worst = sites[missing.topk(min(int((missing > threshold).sum()), 4096) or 1).indices]

    def _select(
        self, member: Covariance, scales: Tensor, threshold: float, given: FunctionalList | None
    ) -> Greedy:
        """Add centres until the candidates are served: the given ones, or ever more drawn from the domain."""
        greedy = self.greedy
        while True:
            stage = self.rank or max(256, 2 * len(self.sites))
            if greedy is None or not (self.whole or given):
                pool = given or self._candidates(stage)
                known = TranslateBasis(member, self.sites, self.jitter).features(pool) if self.sites else None
                greedy = Greedy(member, pool, scales, known)
                self.greedy = greedy if self.whole else None
            done = len(greedy.pivots)
            greedy.run(threshold, stage, self.block)
            self._adopt(greedy, done, float(scales[0]))
            if self.rank or greedy.rank < stage or greedy.largest <= threshold:
                return greedy
            self._require_hope(member, greedy.largest, threshold, float(scales[0]))

    def _candidates(self, rank: int) -> FunctionalList:
        domain = self.request.domain
        count = int(domain.size) if self.whole else max(2048, CANDIDATES_PER_CENTER * rank)
        points = domain.probes(count, self.rounds)
        if not self.whole:
            # Random nodes of a mesh are seldom on its walls, where the most is missing.
            points = torch.cat([points, distinct(torch.cat(domain.neighbors(SAMPLED_NODES)))[0]])
        return FunctionalList.partials(points, self.request.derivatives)

    def _adopt(self, greedy: Greedy, done: int, variance: float) -> None:
        pivots, history = greedy.pivots[done:], greedy.history[done:]
        if not pivots and not len(self.sites):
            # A kernel that vanishes on the domain still gets one, zero, function.
            pivots, history = [0], [1.0 if variance == 0 else 0.0]
        self.sites += greedy.candidates[torch.tensor(pivots, dtype=torch.long, device=self.history.device)]
        self.history = torch.cat([self.history, variance * self.history.new_tensor(history)])
        self.smallest_pivot = min([self.smallest_pivot, *history])

    def _go_on(self, needed: float) -> None:
        """Charge the work so far, and give up if a basis of `needed` functions would overrun the allowance."""
        done = search_seconds(self.request, len(self.sites))
        work.spend(done - self.charged, f"a Newton basis of {len(self.sites)} functions")
        self.charged = done
        left = search_seconds(self.request, needed) - done
        work.require_time(left, f"a Newton basis of {needed:.2g} functions")

    def _require_hope(self, member: Covariance, error: float, threshold: float, variance: float) -> None:
        """Give up early where the decay so far, extrapolated, would pass the memory limit or the allowance."""
        rank, most = len(self.sites), self.available * len(self.sites.parts)
        # The rate in m^(−rate) over the last doubling of the centres, and over the one before.
        earlier, later = (float(self.history[rank // k]) / variance for k in (4, 2))
        before, seen = (max(math.log2(ratio), 0.05) for ratio in (earlier / later, later / error))
        # In the end the rate is 2ν/d (Porcu and Schaback (15)). That of a smooth kernel goes on rising.
        limit = 2 * (member.smoothness - self.request.derivatives) / self.request.domain.own_dim
        rate = max(limit, seen) if limit < math.inf else seen * max(1.25, min((seen / before) ** 2, 3))

        def projected(rate: float) -> float:
            return min(rank * math.exp(min(math.log(error / threshold) / rate, 50)), most)

        # A refusal is final, so it waits for more evidence than giving way to another method does.
        if limit < math.inf and rank >= 512:
            foreseen = projected(rate if rank >= 1024 else 1.5 * rate)
        elif rank >= 1024:
            # While the centres are further apart than a lengthscale, the decay says little.
            foreseen = projected(rate) if error < 0.3 else estimate_rank(member, self.request) / 4
        else:
            foreseen = 0
        needed = min(max(2 * rank, foreseen), most)
        if self._memory(needed) > self.request.memory_limit:
            raise self.request.out_of_reach(
                "newton",
                Accuracy(error, False),
                f"that took {rank} centres, and about {needed:.2g} would pass the memory limit. Raise tol or "
                "memory_limit, fix the size with rank=, or try another method",
            )
        self._go_on(projected(rate))

    def _memory(self, rank: float) -> float:
        candidates = self.available if self.whole else min(self.available, CANDIDATES_PER_CENTER * rank)
        return 8 * rank * (1.25 * candidates * len(self.sites.parts) + 3 * rank)


def mean_kernel(members: Sequence[Covariance], request: Request) -> Covariance:
    """A function that matters to any member matters to their mean."""
    if len(members) == 1:
        return members[0]
    return Sum([Scaled(member, 1 / largest_variances(member, request)[0]) for member in members])
