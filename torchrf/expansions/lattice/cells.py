"""Choosing the cells: as the user says, or ever finer until the promise holds."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torchrf._core.checks import as_positive, as_real
from torchrf.domains import Grid
from torchrf.errors import MemoryLimitError
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.lattice.filters import has_smoother, smoother_reach
from torchrf.expansions.lattice.spacing import _degree, lay_out
from torchrf.expansions.lattice.spectrum import SPLINE_SHARE
from torchrf.expansions.lattice.spline import Lattice

T = TypeVar("T")

_ROOT_ATTEMPTS = 6
# A smoother's cells are found by trial, and each attempt makes them finer by this factor or a little more.
_GROWTH = (2.0, 1.5, 1.3)
_SMOOTHER_ATTEMPTS = 14


def require_job(request: Request, method: str, smoother: Any, reach: Any) -> None:
    """Refuse what smoothed white noise cannot be."""
    if not request.members[0].stationary:
        raise ValueError(f"method {method!r} needs a stationary kernel; use 'newton' or 'auto'")
    if request.domain.dim > 3:
        raise ValueError(f"method {method!r} serves up to 3 dimensions, not {request.domain.dim}; use 'auto'")
    if smoother is None and reach is not None:
        raise ValueError("reach tapers a smoother; give smoother= too, or leave it out")
    if smoother is not None and not has_smoother(request):
        raise ValueError("smoother= sets the covariance, so this field cannot take it; use ConvolutionKernel")


def search(
    request: Request, method: str, attempt: Callable[[Lattice, float], tuple[T, Accuracy]]
) -> tuple[T, Accuracy]:
    """The first plan that keeps the promise; `attempt` makes one from a lattice and a tightness."""
    best, sampled = Accuracy(math.inf, False), has_smoother(request)
    for number in range(_SMOOTHER_ATTEMPTS if sampled else _ROOT_ATTEMPTS):
        if sampled:
            tightness, lattice = 0.7**number, _for_smoother(request, number)
        else:
            tightness = 0.25**number
            lattice = lay_out(
                request.members, request, method, SPLINE_SHARE * request.target * tightness**0.5
            )
        try:
            plan, accuracy = attempt(lattice, tightness)
        except MemoryLimitError:
            if number == 0:
                raise
            break
        if keeps_promise(accuracy, request):
            return plan, accuracy
        best = min(best, accuracy, key=lambda found: found.error)
    size = "levels=" if method == "haar" else "cell="
    raise request.out_of_reach(
        method, best, f"raise tol or memory_limit, or accept the error by giving {size}"
    )


def keeps_promise(accuracy: Accuracy, request: Request) -> bool:
    """With a margin where the error is only sampled."""
    margin = 1.0 if accuracy.is_bound and not request.varying else 1.1
    return request.accepts(dataclasses.replace(accuracy, error=margin * accuracy.error))


def with_cells(request: Request, cell: Any) -> Lattice:
    """The lattice of the user's `cell=`: one side, or one per axis."""
    domain, sides = request.domain, as_real(cell, "cell").detach()
    if isinstance(cell, bool) or sides.shape not in ((), (1,), (domain.dim,)):
        raise ValueError(
            f"cell must be the side of a cell, or one for each of {domain.dim} axes; got {cell!r}"
        )
    spacing = [as_positive(side, "cell") for side in sides.expand(domain.dim).tolist()]
    counts = [length / side for length, side in zip(domain.extent, spacing, strict=True)]
    if not is_periodic(request):
        return spaced(request, spacing, [math.ceil(count - 1e-6) for count in counts])
    if any(abs(count - round(count)) > 1e-6 * count for count in counts):
        raise ValueError(f"on a periodic Grid, cell must divide the period {domain.extent}; got {cell!r}")
    return dividing(request, [round(count) for count in counts])


def spaced(request: Request, spacing: Sequence[float], cells: Sequence[int]) -> Lattice:
    """The lattice with so many cells between its nodes, from the domain's lower corner."""
    domain, periodic = request.domain, is_periodic(request)
    degree = _degree(min(member.smoothness for member in request.members), request)
    shape = [count + (not periodic) for count in cells]
    return Lattice([low for low, _ in domain.bounds], spacing, shape, degree, periodic, domain.device)


def dividing(request: Request, cells: Sequence[int]) -> Lattice:
    """The lattice that cuts each side of the domain into so many cells. A flat axis gets the smallest spacing."""
    spacing = [
        length / count if count else 0 for length, count in zip(request.domain.extent, cells, strict=True)
    ]
    smallest = min((step for step in spacing if step), default=1.0)
    return spaced(request, [step or smallest for step in spacing], cells)


def cells_of(lattice: Lattice) -> list[int]:
    return [n - (not lattice.periodic) for n in lattice.shape]


def is_periodic(request: Request) -> bool:
    return isinstance(request.domain, Grid) and request.domain.periodic


def _for_smoother(request: Request, attempt: int) -> Lattice:
    domain = request.domain
    growth = _GROWTH[domain.dim - 1] ** attempt
    # Four cells to the lag where the smoother has fallen to a hundredth are the least that can resolve it.
    wanted = [far / 4 for far in smoother_reach(request, 0.01)]
    if not any(domain.extent):
        return spaced(request, [step / growth for step in wanted], [0] * domain.dim)
    if not isinstance(domain, Grid):
        sides = zip(domain.extent, wanted, strict=True)
        return dividing(request, [math.ceil(length / step * growth) for length, step in sides])
    cells = []
    for n, step, wish in zip(domain.shape, domain.spacing, wanted, strict=True):
        factor = max(math.ceil(math.ceil(step / wish) * growth - 1e-9), attempt + 1)
        cells.append(factor * (n if domain.periodic else n - 1))
    return dividing(request, cells)
