"""The lattice that serves a domain."""

import math
from collections.abc import Sequence

import torch

from torchrf.covariance import Covariance
from torchrf.domains import Grid
from torchrf.expansions import budget
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.lattice.measure import spline_errors
from torchrf.expansions.lattice.spline import Lattice

# The peak memory of planning and drawing one field, per node of the padded lattice.
BYTES_PER_NODE = 64


def choose_lattice(members: Sequence[Covariance], request: Request, method: str, tightness: float) -> Lattice:
    """A Grid's own nodes, refined if derivatives need it; else the coarsest lattice whose spline keeps its share."""
    domain = request.domain
    degree, share = _degree(request), budget.SPLINE * request.target * math.sqrt(tightness)
    if isinstance(domain, Grid):
        if not request.derivatives:
            return spaced(request, domain.spacing, [n - (not domain.periodic) for n in domain.shape])
        coarsest = [n if domain.periodic else max(n - 1, 1) for n in domain.shape]
        ladder = sorted({round(2 ** (k / 2)) for k in range(25)})
    else:
        coarsest, ladder = [1] * domain.dim, sorted({round(2 ** (k / 4)) for k in range(8, 105)})
    # A set of points may be flat along an axis. Derivatives across it still need a few cells.
    extent = [
        length or (1e-3 * (max(domain.extent) or 1.0) if request.derivatives else 0)
        for length in domain.extent
    ]
    factors = torch.tensor(ladder, dtype=torch.float64, device=domain.device)
    errors: dict[int, list[float]] = {}
    for axis, (length, count) in enumerate(zip(extent, coarsest, strict=True)):
        if length > 0:
            # The estimate of the cost and each attempt at a plan all ask for the same errors.
            key = "spline", tuple(members), domain, request.derivatives, degree, axis
            if key not in request.findings:
                spacings = length / (count * factors)
                rows = [spline_errors(member, axis, spacings, degree, request) for member in members]
                request.findings[key] = torch.stack(rows).amax(0).tolist()
            errors[axis] = request.findings[key]

    def rungs_for(allowed: float) -> dict[int, int]:
        # Two rungs in a row rule out a spacing that happens to match a period of the kernel.
        passing = {
            axis: [k for k in range(len(ladder) - 1) if max(row[k : k + 2]) <= allowed / len(errors)]
            for axis, row in errors.items()
        }
        return {
            axis: (rungs or [min(range(len(ladder)), key=errors[axis].__getitem__)])[0]
            for axis, rungs in passing.items()
        }

    def nodes(rungs: dict[int, int]) -> int:
        return math.prod(coarsest[axis] * ladder[rung] + 2 * degree for axis, rung in rungs.items())

    allowed = share
    # A lattice of our own choosing must leave room for several paths.
    while 8 * BYTES_PER_NODE * nodes(rungs := rungs_for(allowed)) > request.memory_limit and allowed < 10:
        allowed *= 1.5
    reached = sum(errors[axis][rung] for axis, rung in rungs.items())
    if reached > max(share, request.target) or allowed > 10:
        remedy = (
            "that is with the finest lattice that fits in memory. Raise tol or memory_limit, or use a "
            "Grid, a smoother kernel or another method"
        )
        raise request.out_of_reach(method, Accuracy(reached, False), remedy)
    cells = [coarsest[axis] * ladder[rungs[axis]] if axis in rungs else 0 for axis in range(domain.dim)]
    spacing = [length / count if count else 1.0 for length, count in zip(extent, cells, strict=True)]
    return spaced(request, spacing, cells)


def spaced(request: Request, spacing: Sequence[float], cells: Sequence[int]) -> Lattice:
    """The lattice with so many cells between its nodes, from the domain's lower corner."""
    domain = request.domain
    periodic = domain.periodic
    origin, shape = [low for low, _ in domain.bounds], [count + (not periodic) for count in cells]
    return Lattice(origin, spacing, shape, _degree(request), periodic, domain.device)


def dividing(request: Request, cells: Sequence[int]) -> Lattice:
    """The lattice that cuts each side of the domain into so many cells. A flat axis gets the smallest spacing."""
    spacing = [length / n if n else 0 for length, n in zip(request.domain.extent, cells, strict=True)]
    smallest = min((step for step in spacing if step), default=1.0)
    return spaced(request, [step or smallest for step in spacing], cells)


def _degree(request: Request) -> int:
    """Cubic, or higher where derivatives or a tight `tol` profit from it."""
    order, smoothness = request.derivatives, request.smoothness
    for_derivatives = 3 + 2 * math.ceil(order / 2)
    steps = [request.tol < tol and smoothness > order + least for tol, least in ((1e-4, 2), (1e-7, 3))]
    for_tol = 3 + 2 * sum(steps)
    return max(for_derivatives, for_tol if order or not isinstance(request.domain, Grid) else 3)
