"""The empirical variogram."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchrf._core.checks import as_count, as_masked, as_positive, as_real, is_masked
from torchrf._core.devices import move, move_like, to_precise
from torchrf._core.memory import chunks
from torchrf.diagnostics.samples import tabulate
from torchrf.domains import FiniteDomain, Grid, LonLatGrid
from torchrf.domains.sphere import common_radius
from torchrf.io import stored
from torchrf.linalg.fourier import hermitian

# For groups of pairs: their distance, their number, and their sum of squared differences.
Pairs = tuple[Tensor, Tensor, Tensor]


@stored(
    "diagnostics/variogram", tensors="distance gamma count", numbers="dim radius?", defaults={"radius": None}
)
@dataclass(frozen=True)
class Variogram:
    """Half the mean squared difference of values, by distance. Empty bins are left out.

    Attributes:
        distance: The mean distance of the pairs in each bin, `(k,)`.
        gamma: The semivariance, `(k,)`. For a stationary kernel it estimates K(0) − K(distance).
        count: The number of pairs of points, `(k,)`; its mean over the samples, if their masks differ.
        dim: The dimension of the points.
        radius: That of the sphere, if distances are along its great circles.

    Examples:
        >>> variogram([0.0, 2.0], [0.0, 1.0], bins=1, max_distance=1.0).gamma.tolist()
        [2.0]
    """

    distance: Tensor
    gamma: Tensor
    count: Tensor
    dim: int
    radius: float | None = None


@torch.no_grad()
def variogram(
    samples: Any, points: Any = None, *, bins: Any = 15, max_distance: Any = None, great_circle: bool = False
) -> Variogram:
    """Matheron's estimate γ(h) = Σ (f(xᵢ) − f(xⱼ))² / 2N(h), over the N(h) pairs in each bin of distance.

    On a Grid or a LonLatGrid all pairs are summed by FFT, and on a periodic one distances are taken round the torus.
    Pairs with a masked value or point are left out.

    Args:
        samples: Values `(..., n)` or `(..., *grid.shape)`, or a Path. Leading axes are averaged over.
        points: `(n, d)` or a Grid. Default: the Path's own.
        bins: The number of equal bins, or their edges. A bin includes its upper edge.
        max_distance: Where equal bins end. Default, as in gstat: a third of the bounding box's diagonal.
        great_circle: Measure distance along the sphere on which the points lie, and not by the chord.

    Examples:
        >>> import torch, torchrf as rf
        >>> grid = rf.Grid(11)
        >>> variogram(grid.points[:, 0], grid, bins=[0.0, 0.1, 0.2]).count.tolist()
        [10, 9]
    """
    values, present, domain = _present(samples, points)
    device, values = values.device, to_precise(values)
    present = None if present is None else present.to(values.device)
    radius = (domain.sphere_radius or common_radius(domain.points)) if great_circle else None
    if great_circle and radius is None:
        raise ValueError(
            "great_circle needs points (n, 3) on one sphere; torchrf.from_lonlat makes them from degrees"
        )
    edges = move_like(_edges(bins, max_distance, _diagonal(domain, present) / 3), values)
    # A pair that lies on an edge must fall the same way whatever the rounding of its distance.
    limits = torch.cat([edges[:1] * (1 + 1e-9) if edges[0] > 0 else edges[:1] - 1, edges[1:] * (1 + 1e-9)])
    totals = values.new_zeros(3, len(edges) + 1)
    for distance, count, squares in _pairs(values, present, domain):
        if radius is not None:
            distance = 2 * radius * (distance / (2 * radius)).clamp(max=1).asin()
        totals.index_add_(
            1, torch.bucketize(distance, limits), torch.stack([count, count * distance, squares])
        )
    count, distance, squares = totals[:, 1:-1][:, totals[0, 1:-1] > 0]
    if len(count) == 0:
        raise ValueError(
            f"no two points are between {edges[0]:g} and {edges[-1]:g} apart; raise max_distance or give other bins"
        )
    pairs = count.round().clamp(min=1).long()
    lags, halves = distance / count, squares.clamp(min=0) / (2 * count)
    return Variogram(move(lags, device), move(halves, device), pairs.to(device), domain.dim, radius)


def _present(samples: Any, points: Any) -> tuple[Tensor, Tensor | None, FiniteDomain]:
    """The values, which of them are not masked (None if all), and the points that are not masked."""
    if not is_masked((samples, points)):
        values, domain = tabulate(samples, points, "samples", "points")
        return values, None, domain
    values, mask = as_masked(samples, "samples")
    if is_masked(points):
        points, unplaced = as_masked(points, "points")
        kept = ~unplaced.reshape(len(points), -1).any(1)
        if values.shape[-1:] != kept.shape:
            raise ValueError(f"samples must end in the {len(kept)} points; got shape {tuple(values.shape)}")
        values, mask, points = values[..., kept], mask[..., kept], points[kept]
    if bool(mask.all()):
        raise ValueError("all of samples is masked")
    values, domain = tabulate(values.masked_fill(mask, 0), points, "samples", "points")
    return values, ~mask.reshape(values.shape), domain


def _diagonal(domain: FiniteDomain, present: Tensor | None) -> float:
    """The diagonal of the bounding box of a Grid, or of the points that have a value."""
    if present is None or isinstance(domain, Grid | LonLatGrid):
        return math.hypot(*domain.extent)
    points = domain.points[present.any(0).to(domain.device)].double()
    return float((points.amax(0) - points.amin(0)).norm())


def _pairs(values: Tensor, present: Tensor | None, domain: FiniteDomain) -> Iterator[Pairs]:
    """Samples that share a mask are summed together, and weigh by their share of all samples."""
    if present is None:
        groups = [(values, torch.ones_like(values[0], dtype=torch.bool))]
    else:
        masks, which = present.unique(dim=0, return_inverse=True)
        groups = [(values[which == index], mask) for index, mask in enumerate(masks) if bool(mask.any())]
    for group, mask in groups:
        if isinstance(domain, Grid):
            found = _grid_pairs(group, mask, domain)
        elif isinstance(domain, LonLatGrid):
            found = _ring_pairs(group, mask, domain)
        else:
            found = _scattered_pairs(group[:, mask], domain.points.to(values)[mask])
        share = len(group) / len(values)
        for distance, count, squares in found:
            yield distance, share * count, share * squares


def _edges(bins: Any, max_distance: Any, default: float) -> Tensor:
    if isinstance(bins, numbers.Number):
        end = default if max_distance is None else as_positive(max_distance, "max_distance")
        return torch.linspace(0, end, as_count(bins, "bins") + 1, dtype=torch.float64, device="cpu")
    if max_distance is not None:
        raise ValueError("max_distance cannot be given together with the edges of the bins")
    edges = as_real(bins, "bins")
    if edges.dim() != 1 or len(edges) < 2 or not (edges[0] >= 0 and (edges.diff() > 0).all()):
        raise ValueError("bins must be a count, or two or more increasing distances")
    return edges


def _scattered_pairs(values: Tensor, points: Tensor) -> Iterator[Pairs]:
    columns = values.T.contiguous() / math.sqrt(len(values))
    index = torch.arange(len(points), device=points.device)
    for rows in chunks(len(points), len(points), points.device):
        later = index[rows, None] < index[rows.start :]
        distance, difference = (
            torch.cdist(data[rows], data[rows.start :], compute_mode="donot_use_mm_for_euclid_dist")[later]
            for data in (points, columns)
        )
        yield distance, torch.ones_like(distance), difference.square()


def _ring_pairs(values: Tensor, mask: Tensor, grid: LonLatGrid) -> Iterator[Pairs]:
    """Each ring of latitude against itself and the later ones, by FFT over the difference in longitude."""
    width, points = grid.shape[1], grid.precise.exact_points.to(values).unflatten(0, grid.shape)
    values = (values - values.sum((1, 2), keepdim=True) / mask.sum()) * mask
    inside, squared, plain = (
        torch.fft.rfft(data) for data in (mask.to(values), values.square().mean(0), values)
    )
    for row in range(grid.shape[0]):
        own, later = inside[row].conj(), inside[row:]
        products = (plain[:, row, None].conj() * plain[:, row:]).mean(0)
        spectra = torch.stack([own * later, own * squared[row:] + squared[row].conj() * later - 2 * products])
        count, squares = sums = torch.fft.irfft(hermitian(spectra, width), width)
        count.round_()
        # Within a ring each pair appears twice.
        sums[:, 0] /= 2
        distance = (points[row:] - points[row, 0]).norm(dim=-1)
        present = (count > 0) & (distance > 0)
        yield distance[present], count[present], squares[present]


def _grid_pairs(values: Tensor, mask: Tensor, grid: Grid) -> Iterator[Pairs]:
    axes = tuple(range(-grid.dim, 0))
    padded = grid.shape if grid.periodic else tuple(next_fast_len(2 * n - 1, real=True) for n in grid.shape)

    def transform(data: Tensor) -> Tensor:
        return torch.fft.rfftn(data, padded, axes)

    values = (values - values.sum(axes, keepdim=True) / mask.sum()) * mask
    inside = transform(mask.to(values))
    blocks = chunks(len(values), math.prod(padded), values.device)
    power = sum(transform(values[rows]).abs().square().sum(0) for rows in blocks) / len(values)
    mixed = (transform(values.square().mean(0)) * inside.conj()).real
    # Each pair appears twice, at opposite lags.
    count = torch.fft.irfftn(inside.abs().square(), padded, axes).round() / 2
    squares = torch.fft.irfftn(mixed - power, padded, axes)
    steps = [torch.arange(n, dtype=values.dtype, device=values.device) for n in padded]
    lags = [torch.minimum(k, len(k) - k) * h for k, h in zip(steps, grid.spacing, strict=True)]
    distance = torch.stack(torch.meshgrid(*lags, indexing="ij")).square().sum(0).sqrt()
    present = (count > 0) & (distance > 0)
    yield distance[present], count[present], squares[present]
