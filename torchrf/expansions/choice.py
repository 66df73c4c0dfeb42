"""Choosing a method, for priors and posteriors alike.

A `Candidate` is one way to plan: a method, an estimate of its seconds, and a function that makes the plan. `choose`
asks which of them the request allows and prefers. It then tries them by rising estimate, and gives each only as long
as the next would take. So a poor estimate costs little, and a slow method runs only where nothing quicker serves.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torchrf._core import work
from torchrf.errors import MemoryLimitError, ToleranceError
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.candidate import Candidate
from torchrf.expansions.ranking import Queue, in_time

_ASKED = "it was asked for"


class Choice(NamedTuple):
    """A plan, its measured accuracy, and why it was taken."""

    expansion: Expansion
    accuracy: Accuracy
    reason: str


def choose(
    request: Request, candidates: Sequence[Candidate], options: Mapping[str, Any], named: bool = False
) -> Choice:
    """The plan of the first candidate that reaches `tol`. `named` says that the user chose the method."""
    newton = [candidate for candidate in candidates if candidate.name == "newton"]
    sparse = [candidate for candidate in candidates if candidate.name == "sparse_newton"]
    own_functions = [each for each in candidates if each.name == "basis" and each.seconds < math.inf]

    if named and newton and sparse:
        handed_over = "'newton' was asked for, and handed over to its sparse form"
        turns = iter(Queue(request, in_time(newton), candidates))
        return _first_to_reach(request, turns, lambda taken: _ASKED if taken in newton else handed_over)
    if named:
        return _first_to_reach(request, iter([(c, math.inf) for c in candidates]), _ASKED)
    if options:
        queue = Queue(request, newton if "rank" in options else [], candidates, insist=True)
        return _first_to_reach(request, iter(queue), f"it takes the options {', '.join(options)}")
    if own_functions:
        first, why = own_functions, "the kernel is a finite expansion"
    elif not request.normal:
        first, why = in_time(newton + sparse), "a Newton basis keeps the most of a non-Gaussian law"
    elif _is_uneven_on_sphere(request, candidates):
        first, why = in_time(sparse), "harmonics cannot draw the kernel, and this basis fills the surface"
    else:
        first, why = [], ""
    queue = Queue(request, first, candidates)
    return _first_to_reach(request, iter(queue), lambda taken: why if taken in first else queue.reason(taken))


def _is_uneven_on_sphere(request: Request, candidates: Sequence[Candidate]) -> bool:
    """Whether harmonics cannot draw this prior on a sphere, whole or term by term."""
    if request.domain.sphere_radius is None or request.conditioned:
        return False
    return not any(c.name in ("spherical_harmonics", "sum") and c.seconds < math.inf for c in candidates)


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
