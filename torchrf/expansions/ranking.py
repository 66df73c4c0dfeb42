"""The order in which candidates are tried where the user has named none, and how long each may take."""

import heapq
import math
from collections.abc import Iterator, Sequence

from torchrf._core import work
from torchrf.domains import PointSet
from torchrf.expansions import costs
from torchrf.expansions.base import Request
from torchrf.expansions.candidate import Candidate

# The seconds that each may take where a Newton basis is wanted: by name, or for a non-Gaussian law. The dense one
# then hands over to the sparse one, and that to the cheapest method.
NEWTON_BASES = {"newton": 10.0, "sparse_newton": 20.0}
# A random basis is Gaussian only in the limit and serves no inference, so it must save this many seconds. In up to
# three dimensions its modes can show in a picture; on scattered points they cannot.
FIXED_BASIS_WORTH, IN_MANY_DIMENSIONS, ON_SCATTERED_POINTS = 3.0, 0.5, 0.25
# While another candidate waits, each may take this many times its estimate, and at least this many seconds.
OVERRUN, LEAST_ALLOWANCE = 1.5, 0.5


def in_time(bases: Sequence[Candidate]) -> list[Candidate]:
    """Those that are quick enough, the quickest first."""
    quick = [each for each in bases if each.seconds <= NEWTON_BASES[each.name]]
    return sorted(quick, key=lambda each: each.seconds)


def _handicap(candidate: Candidate, request: Request) -> float:
    """The seconds that a candidate must save to be preferred to one with a fixed basis."""
    if candidate.method.fixed_basis:
        return 0.0
    if request.fixed_basis or (request.varying and not request.conditioned):
        return math.inf
    if request.varying and request.domain.dim <= 3:
        # Inference needs a fixed basis. But a posterior's paths are also drawn for their own sake, and in many
        # dimensions mostly so: there its ranges are only what is left of a trained model's priors.
        return 2 * costs.HOPELESS
    if isinstance(request.domain, PointSet) and not request.conditioned:
        return ON_SCATTERED_POINTS
    return FIXED_BASIS_WORTH if request.domain.dim <= 3 else IN_MANY_DIMENSIONS


class Queue:
    """Candidates in the order in which to try them, each with the seconds that it may take.

    Args:
        request: The job.
        first: Those to try before the cheapest of the rest.
        candidates: All of them.
        insist: Whether to try also those that would never be the best, as the user's options ask for them.
    """

    def __init__(
        self,
        request: Request,
        first: Sequence[Candidate],
        candidates: Sequence[Candidate],
        insist: bool = False,
    ) -> None:
        self.request, self.first, self.insist = request, first, insist
        self.candidates = [candidate for candidate in candidates if candidate not in first]
        # Each entry is the seconds with the handicap, the candidate's place, and whether they are only a floor.
        self.heap = [
            (candidate.method.least_cost + _handicap(candidate, request), place, True)
            for place, candidate in enumerate(self.candidates)
        ]
        heapq.heapify(self.heap)

    def least(self) -> float:
        """Make estimates until the cheapest candidate is known, and give its seconds."""
        while self.heap and self.heap[0][2]:
            place = heapq.heappop(self.heap)[1]
            candidate = self.candidates[place]
            seconds = candidate.seconds + _handicap(candidate, self.request)
            if seconds < math.inf or self.insist:
                heapq.heappush(self.heap, (seconds, place, False))
        return self.heap[0][0] if self.heap else math.inf

    def __iter__(self) -> Iterator[tuple[Candidate, float]]:
        for candidate in self.first:
            yield candidate, math.inf if self.insist else OVERRUN * NEWTON_BASES.get(candidate.name, math.inf)
        while self.least() < math.inf or self.heap:
            candidate = self.candidates[heapq.heappop(self.heap)[1]]
            # The rest are dearer still, so an allowance that the caller set ends the search here.
            work.require_time(candidate.seconds, f"method {candidate.name!r}")
            own = max(LEAST_ALLOWANCE, OVERRUN * candidate.seconds)
            # Small jobs are not worth the other estimates; their floors will do.
            following = self.least() if own > LEAST_ALLOWANCE else self.heap[0][0] if self.heap else math.inf
            yield candidate, max(own, following)

    def reason(self, taken: Candidate) -> str:
        """Why the cheapest candidate was taken."""
        estimated = (self.candidates[place] for _, place, floor in sorted(self.heap) if not floor)
        # A posterior may use one method in two ways.
        rival = next((each for each in estimated if each.name != taken.name), None)
        against = f", against {rival.seconds:.2g} s for {rival.name!r}" if rival else ""
        if rival and rival.seconds < taken.seconds and not rival.method.fixed_basis:
            against += ", whose random basis must save more"
        return f"the cheapest that reaches tol (estimated {taken.seconds:.2g} s{against})"
