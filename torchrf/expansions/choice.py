"""Choosing a method, for priors and posteriors alike.

A `Candidate` is one way to plan: a method, an estimate of its seconds, and a function that makes the plan. `choose`
asks which of them the request allows and prefers. It then tries them by rising estimate, and gives each only as long
as the next would take. So a poor estimate costs little, and a slow method runs only where nothing quicker serves.
"""

import dataclasses
import heapq
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torchrf._core import work
from torchrf.domains import PointSet
from torchrf.errors import MemoryLimitError, ToleranceError
from torchrf.expansions import costs
from torchrf.expansions.base import Accuracy, Expansion, Request

# The seconds that each may take where a Newton basis is wanted: by name, or for a non-Gaussian law. The dense one
# then hands over to the sparse one, and that to the cheapest method.
NEWTON_BASES = {"newton": 10.0, "sparse_newton": 20.0}
# A random basis is Gaussian only in the limit and serves no inference, so it must save this many seconds. In up to
# three dimensions its modes can show in a picture; on scattered points they cannot.
FIXED_BASIS_WORTH, IN_MANY_DIMENSIONS, ON_SCATTERED_POINTS = 3.0, 0.5, 0.25
# While another candidate waits, each may take this many times its estimate, and at least this many seconds.
OVERRUN, LEAST_ALLOWANCE = 1.5, 0.5

_ASKED = "it was asked for"


class Choice(NamedTuple):
    """A plan, its measured accuracy, and why it was taken."""

    expansion: Expansion
    accuracy: Accuracy
    reason: str


@dataclasses.dataclass
class Candidate:
    """One way to plan.

    Attributes:
        method: The method that it uses.
        estimate: Gives its seconds. An estimate can take longer than a small job, so it is made only if it may win.
        build: Makes the plan and measures it, or raises `ToleranceError`.
        note: What the report should say of it.
    """

    method: type[Expansion]
    estimate: Callable[[], float]
    build: Callable[[], tuple[Expansion, Accuracy]]
    note: str = ""
    seconds_cache: float | None = None

    @classmethod
    def of(cls, method: type[Expansion], request: Request, options: Mapping[str, Any]) -> "Candidate":
        """A method applied to the request as it stands. One that does not support it takes for ever."""

        def estimate() -> float:
            return method.cost(request) if method.supports(request) else math.inf

        return cls(method, estimate, lambda: method.plan(request, **options))

    @property
    def name(self) -> str:
        return self.method.method

    @property
    def seconds(self) -> float:
        if self.seconds_cache is None:
            self.seconds_cache = self.estimate()
        return self.seconds_cache


def choose(
    request: Request, candidates: Sequence[Candidate], options: Mapping[str, Any], named: bool = False
) -> Choice:
    """The plan of the first candidate that reaches `tol`. `named` says that the user chose the method."""
    newton = [candidate for candidate in candidates if candidate.name == "newton"]
    sparse = [candidate for candidate in candidates if candidate.name == "sparse_newton"]
    own_functions = [each for each in candidates if each.name == "basis" and each.seconds < math.inf]

    if named and newton and sparse:
        handed_over = "'newton' was asked for, and handed over to its sparse form"
        turns = iter(_Queue(request, _in_time(newton), candidates))
        return _first_to_reach(request, turns, lambda taken: _ASKED if taken in newton else handed_over)
    if named:
        return _first_to_reach(request, iter([(c, math.inf) for c in candidates]), _ASKED)
    if options:
        queue = _Queue(request, newton if "rank" in options else [], candidates, insist=True)
        return _first_to_reach(request, iter(queue), f"it takes the options {', '.join(options)}")
    if own_functions:
        first, why = own_functions, "the kernel is a finite expansion"
    elif not request.normal:
        first, why = _in_time(newton + sparse), "a Newton basis keeps the most of a non-Gaussian law"
    elif _is_uneven_on_sphere(request, candidates):
        first, why = _in_time(sparse), "the kernel is not isotropic, and this basis fills the surface alone"
    else:
        first, why = [], ""
    queue = _Queue(request, first, candidates)
    return _first_to_reach(request, iter(queue), lambda taken: why if taken in first else queue.reason(taken))


def least_seconds(request: Request, candidates: Sequence[Candidate]) -> float:
    """The estimate of the candidate that is cheapest, with what a random basis must save added."""
    return _Queue(request, [], candidates).least()


def _is_uneven_on_sphere(request: Request, candidates: Sequence[Candidate]) -> bool:
    """Whether harmonics cannot draw this prior on a sphere, whole or term by term."""
    if request.domain.sphere_radius is None or request.conditioned:
        return False
    return not any(c.name in ("spherical_harmonics", "sum") and c.seconds < math.inf for c in candidates)


def _in_time(bases: Sequence[Candidate]) -> list[Candidate]:
    """Those that are quick enough, the quickest first."""
    return sorted(
        (each for each in bases if each.seconds <= NEWTON_BASES[each.name]), key=lambda each: each.seconds
    )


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


class _Queue:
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
        rivals = [
            (seconds, self.candidates[place]) for seconds, place, floor in sorted(self.heap) if not floor
        ]
        against = f", against {rivals[0][1].seconds:.2g} s for {rivals[0][1].name!r}" if rivals else ""
        if rivals and rivals[0][1].seconds < taken.seconds and not rivals[0][1].method.fixed_basis:
            against += ", whose random basis must save more"
        return f"the cheapest that reaches tol (estimated {taken.seconds:.2g} s{against})"


def _first_to_reach(
    request: Request, turns: Iterator[tuple[Candidate, float]], why: str | Callable[[Candidate], str]
) -> Choice:
    """Try candidates in turn. Those that overran their seconds get another turn once all others have failed."""
    failures: list[tuple[Candidate, ToleranceError]] = []

    def then_the_slow_ones() -> Iterator[tuple[Candidate, float]]:
        yield from turns
        for slow in [failure for failure in failures if isinstance(failure[1], work.OverrunError)]:
            failures.remove(slow)
            yield slow[0], math.inf

    for candidate, seconds in then_the_slow_ones():
        try:
            with work.allowance(seconds):
                expansion, accuracy = candidate.build()
            if not (expansion.fixed_size or request.accepts(accuracy)):
                raise request.out_of_reach(candidate.name, accuracy, "raise tol, or try another method")
        except ToleranceError as failure:
            failures.append((candidate, failure))
            continue
        notes = [why if isinstance(why, str) else why(candidate), candidate.note]
        for other, error in failures:
            if other.name != candidate.name:
                slow = isinstance(error, work.OverrunError)
                notes.append(f"{other.name!r} {'would take too long' if slow else 'could not reach tol'}")
        return Choice(expansion, accuracy, "; ".join(note for note in dict.fromkeys(notes) if note))
    raise _refusal(request, [failure for _, failure in failures])


def _refusal(request: Request, failures: list[ToleranceError]) -> ToleranceError:
    if len(failures) == 1:
        return failures[0]
    # Work that overran an outer allowance may yet succeed, if its caller comes back to it.
    kind = ToleranceError
    if any(isinstance(failure, work.OverrunError) for failure in failures):
        kind = work.OverrunError
    elif all(isinstance(failure, MemoryLimitError) for failure in failures):
        kind = MemoryLimitError
    return kind(f"no method reaches tol={request.tol:g}. " + ". ".join(dict.fromkeys(map(str, failures))))
