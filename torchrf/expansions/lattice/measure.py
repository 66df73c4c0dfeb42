"""What a lattice's basis gives `accuracy` to compare, and the error of a spline between the nodes."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchrf.covariance import Covariance
from torchrf.covariance.lags import kernel_at_lags
from torchrf.covariance.wrapped import Wrapped
from torchrf.domains import Grid
from torchrf.expansions import budget
from torchrf.expansions.accuracy import CovarianceFunction, compare_at_lags, compare_at_points
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.lattice.spline import Lattice
from torchrf.expansions.lattice.synthesis import CellBasis, LatticeBasis
from torchrf.linalg.tensor_products import outer
from torchrf.operators import MultiIndex
from torchrf.operators.partials import multi_indices, partial_at

# Pairs of positions on one axis, in cells, around which a spline's covariance is furthest off.
NEAR_PAIRS = (
    [(0, y) for y in (0, 0.25, 0.5, 1, 1.5)]
    + [(0.25, y) for y in (0.25, 0.5, 0.75, -0.25)]
    + [(0.18, -0.18), (0.32, -0.32)]
    + [(0.5, y) for y in (0.5, 0, 1.5, 2.5, -0.5)]
)


def measure(basis: LatticeBasis, target: Covariance | LatticeBasis, request: Request, even: bool) -> Accuracy:
    """Compare with the target at every lag between nodes and, off a Grid, between the nodes too.

    Args:
        basis: Unbatched.
        target: The kernel; or on a periodic Grid, modes that are known to be far more accurate.
        even: Whether both are even in each coordinate, so that negative lags add nothing.
    """
    lattice, grid = basis.lattice, request.domain
    device = lattice.pieces.device
    sizes = [n // 2 + 1 if lattice.periodic else n for n in lattice.shape]
    lags = [torch.arange(0 if even or axis == 0 else 1 - n, n, device=device) for axis, n in enumerate(sizes)]
    zero = tuple(0 if even or axis == 0 else n - 1 for axis, n in enumerate(sizes))
    shape = [len(lag) for lag in lags]
    strides = [math.prod(shape[axis + 1 :]) for axis in range(lattice.dim)]
    origin, steps, found = sum(map(math.prod, zip(zero, strides, strict=True))), [], []
    if isinstance(grid, Grid):
        axes = zip(grid.shape, grid.spacing, lattice.spacing, strides, strict=True)
        steps = [origin + round(coarse / fine) * stride for n, coarse, fine, stride in axes if n > 1]
    for index in multi_indices(lattice.dim, request.derivatives):
        if isinstance(target, LatticeBasis):
            wanted = _at_lags(target, lags, index).flatten()
        else:
            distances = [lag.double() * step for lag, step in zip(lags, lattice.spacing, strict=True)]
            wanted = kernel_at_lags(target, distances, index).flatten()
        drawn, beside = _at_lags(basis, lags, index).flatten(), [] if any(index) else steps
        found.append(compare_at_lags(drawn, wanted, origin, beside, request.smallest_increment))
        if not isinstance(grid, Grid):
            assert isinstance(target, Covariance)
            gap = float(_between_nodes(basis, target, index))
            found.append(Accuracy(gap / (abs(float(wanted[origin])) or 1.0), False))
    return replace(Accuracy.worst(found), is_bound=isinstance(grid, Grid) and not lattice.periodic)


def measure_cells(
    basis: CellBasis, target: CovarianceFunction, request: Request, count: int = 40
) -> Accuracy:
    """Compare among about `count` points: a corner, some near it, the far ends, and scattered ones."""
    domain = request.domain
    corner, extent = domain.lower, domain.upper - domain.lower
    # Near enough to be correlated, where the smoother's shape shows.
    near = torch.stack([share * extent for share in (0.03, 0.08, 0.2)])
    if isinstance(domain, Grid):
        steps = corner.new_tensor(domain.spacing)
        points = domain.project(corner + torch.cat([(near / steps).ceil() * steps, torch.diag(extent)]))
    else:
        steps = corner.new_tensor(basis.lattice.spacing)
        in_cells = torch.stack([k * steps / 4 for k in (1, 2, 3, 5)])
        points = corner + torch.cat([near, torch.diag(extent), torch.diag(steps), in_cells]).minimum(extent)
    scattered = domain.probes(max(2, count - 1 - len(points)))
    return compare_at_points(basis.covariance, target, torch.cat([corner[None], points, scattered]), request)


def measure_derivatives(basis: LatticeBasis, member: Covariance, request: Request) -> float:
    """On a periodic lattice, how far the spline's derivatives miss the variance of the wrapped kernel's."""
    domain = request.domain
    wrapped = Wrapped(member, domain.extent, budget.WRAPPED_TAIL * request.tol)
    indices = multi_indices(domain.dim, request.derivatives)[1:]
    partials = [partial_at(domain.lower[None], index) for index in indices]
    return max((abs(float(basis.variance(at) / wrapped.diagonal(at)) - 1) for at in partials), default=0.0)


def _at_lags(basis: LatticeBasis, lags: list[Tensor], index: MultiIndex) -> Tensor:
    lattice, tables = basis.lattice, []
    for modes, power in zip(basis.modes, basis.powers, strict=True):
        if any(index):
            responses = [
                lattice.response(theta, theta.new_zeros(1), order)[0] / step**order
                for theta, order, step in zip(modes.angles, index, lattice.spacing, strict=True)
            ]
            power = power * outer([response.abs() ** 2 for response in responses])
        tables.append(modes.lag_covariance(power, lags))
    return sum(tables[1:], tables[0])


def _between_nodes(basis: LatticeBasis, target: Covariance, index: MultiIndex) -> Tensor:
    lattice = basis.lattice
    pairs = [lattice.pieces.new_tensor(NEAR_PAIRS if n > 1 else [(0, 0)]).T for n in lattice.shape]
    lags = [(x - y) * step for (x, y), step in zip(pairs, lattice.spacing, strict=True)]
    gap = -kernel_at_lags(target, lags, index)
    for modes, power in zip(basis.modes, basis.powers, strict=True):
        products = [
            lattice.response(theta, x, order) * lattice.response(theta, y, order).conj() / step ** (2 * order)
            for theta, (x, y), order, step in zip(modes.angles, pairs, index, lattice.spacing, strict=True)
        ]
        gap = gap + modes.pair_covariance(power, products)
    return gap.abs().max()


def spline_errors(member: Covariance, axis: int, spacings: Tensor, degree: int, request: Request) -> Tensor:
    """For each spacing, how far a spline along one axis misses the variance of the field and its derivatives."""
    dim, span = request.domain.dim, 128
    line = Lattice([0.0], [1.0], [span], degree, True, spacings.device)
    angles = 2 * math.pi * torch.fft.rfftfreq(span, dtype=spacings.dtype, device=spacings.device)
    positions = spacings.new_tensor([0.0] if isinstance(request.domain, Grid) else [0.0, 0.25, 0.5])
    steps = torch.arange(span // 2, device=spacings.device)
    lags = [spacings.new_zeros(1)] * dim
    lags[axis] = (spacings[:, None] * steps).flatten()
    worst = torch.zeros_like(spacings)
    for order in range(request.derivatives + 1):
        index = tuple(order * (other == axis) for other in range(dim))
        power = line.response(angles, positions, order).abs() ** 2
        taps = torch.fft.irfft(power, span)[:, : span // 2] * (1 + (steps > 0))
        table = kernel_at_lags(member, lags).reshape(len(spacings), -1)
        drawn = table @ taps.T / spacings[:, None] ** (2 * order)
        wanted = member.diagonal(partial_at(spacings.new_zeros(1, dim), index))
        if wanted > 0:
            worst = torch.maximum(worst, (drawn / wanted - 1).abs().amax(1))
    return worst
