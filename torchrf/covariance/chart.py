"""Coordinates in which near means correlated, for whatever chooses neighbours."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchrf.covariance.base import Covariance
from torchrf.covariance.normal_form import factors, terms
from torchrf.covariance.nugget import split_nugget
from torchrf.covariance.outputs import scalar_part
from torchrf.covariance.separable import Periodic
from torchrf.domains import Domain
from torchrf.io import stored

# An axis along which the kernel is constant keeps this share of the longest, so that distinct points stay apart.
THINNEST = 1e-6
# A kernel's own directions are measured at this many points, in up to this many dimensions.
SAMPLE, MEASURED_DIMENSIONS = 24, 3


@stored("covariance/chart", tensors="origin matrix frequencies radii")
@dataclasses.dataclass
class Chart:
    """u = (A y, r cos By, r sin By) with y = x − origin: a linear map, and a circle for each period.

    Attributes:
        origin: `(d,)`.
        matrix: A, `(d, d)`; with no rows on a torus.
        frequencies: B, `(p, d)`.
        radii: r, `(p,)`.
    """

    origin: Tensor
    matrix: Tensor
    frequencies: Tensor
    radii: Tensor

    def __call__(self, points: Tensor) -> Tensor:
        centred = points.to(self.origin.dtype) - self.origin
        angles = centred @ self.frequencies.mT
        return torch.cat([centred @ self.matrix.mT, self.radii * angles.cos(), self.radii * angles.sin()], -1)

    def places(self, points: Tensor) -> np.ndarray:
        """The coordinates of these points, on the host."""
        return self(points).detach().cpu().numpy()

    @property
    def stretch(self) -> Tensor:
        """S, `(d, d)` and triangular, such that a short step τ has the length |S τ|."""
        return _triangular(torch.cat([self.matrix, self.radii[:, None] * self.frequencies]))


@torch.no_grad()
def chart_of(kernel: Covariance, domain: Domain) -> Chart:
    """The chart of an unbatched kernel: its lengthscales and maps, or measured where a formula hides them."""
    if kernel.outputs:
        kernel = split_nugget(scalar_part(kernel), domain.dim)[0]
    origin = domain.lower
    identity, extent = torch.diag(torch.ones_like(origin)), domain.upper - origin
    rows, frequencies, radii, hidden = [identity[:0]], [identity[:0]], [origin[:0]], False
    scaled = []
    for base, matrix, variance in _leaves(kernel, identity):
        if isinstance(base, Periodic):
            frequencies.append(2 * math.pi * matrix / base.period[:, None])
            radii.append(base.lengthscale.rsqrt().expand(len(matrix)))
        elif isinstance(lengthscale := getattr(base, "lengthscale", None), Tensor):
            scaled.append((matrix / lengthscale.reshape(-1, 1), variance))
        else:
            rows.append(matrix / (matrix.abs() @ extent).max().clamp(min=1e-300))
            hidden = True
    if scaled:
        # A term counts by how fast it makes paths change, so that a faint one cannot set the directions.
        unit = max(scaled, key=lambda each: float(each[0].square().sum()) * each[1])[1]
        rows += [matrix * (math.sqrt(variance / unit) if unit > 0 else 1) for matrix, variance in scaled]
    chart = Chart(origin, torch.cat(rows), torch.cat(frequencies), torch.cat(radii))
    stretch = chart.stretch
    floor = THINNEST * (float(stretch.abs().max()) or 1 / (float(extent.max()) or 1.0)) * identity
    chart.matrix = _triangular(torch.cat([chart.matrix, floor]))
    if domain.periodic:
        radius = extent / (2 * math.pi)
        return Chart(origin, identity[:0], identity / radius, radius * chart.stretch.norm(dim=0))
    if (hidden or kernel.uneven_part is not None) and 1 < domain.own_dim == domain.dim <= MEASURED_DIMENSIONS:
        chart.matrix = _measured(kernel, domain, chart.matrix)
    return chart


def _leaves(kernel: Covariance, matrix: Tensor) -> Iterator[tuple[Covariance, Tensor, float]]:
    """Each factor of the kernel, and of the kernels that it wraps, with the map that leads to it and its variance."""
    found = terms(kernel)
    for factor in factors(kernel):
        seen = factor.matrix(matrix.new_ones(len(matrix)).diag()) @ matrix
        holders = [term for term in found if factor.position in [each.position for each in term.factors]]
        variance = sum(abs(float(term.variance)) for term in holders)
        if isinstance(wrapped := getattr(factor.base, "base", None), Covariance):
            yield from ((base, inner, variance * own) for base, inner, own in _leaves(wrapped, seen))
        else:
            yield factor.base, seen, variance


def _triangular(rows: Tensor) -> Tensor:
    """A square matrix that gives the same lengths."""
    return torch.linalg.qr(torch.cat([rows, rows.new_zeros(rows.shape[1], rows.shape[1])]))[1]


def _measured(kernel: Covariance, domain: Domain, matrix: Tensor) -> Tensor:
    """The map, stretched until paths typically change about as fast in every direction.

    Toward a few dozen directions, it finds how far a step must go to lose some correlation, and fits an ellipsoid
    to those distances. A long thin one shows only in part, so this is repeated.
    """
    noise, dim = np.random.default_rng(0), domain.dim
    points, extent = domain.probes(4 * SAMPLE)[-SAMPLE:, None, None], domain.upper - domain.lower
    directions = matrix.new_tensor(noise.standard_normal((12 * dim, dim)))
    directions = torch.cat([matrix.new_ones(dim).diag(), directions / directions.norm(dim=1, keepdim=True)])
    lengths = 2 ** -torch.arange(0, 16, 0.5, dtype=matrix.dtype, device=matrix.device)
    for _ in range(4):
        steps = torch.linalg.solve(matrix, directions.mT).mT[:, None] * lengths[:, None]
        # A step that would leave the domain is turned round, or else cut short.
        ends = points + steps * (matrix * extent).norm()
        ends = torch.where(
            (ends == ends.clamp(domain.lower, domain.upper)).all(-1, True), ends, 2 * points - ends
        )
        pair = [x.reshape(-1, dim) for x in (points.expand_as(ends), ends.clamp(domain.lower, domain.upper))]
        scale = (kernel.diagonal(pair[0]) * kernel.diagonal(pair[1])).sqrt()
        lost = (kernel.diagonal(*pair) < 0.97 * scale).reshape(ends.shape[:-1])
        reach = lengths[(lost * torch.arange(len(lengths), device=lost.device)).amax(-1)].log().mean(0).exp()
        tips = directions * (reach / reach.min())[:, None]
        form = torch.linalg.pinv((tips[:, None] * tips[:, :, None]).flatten(1)).sum(1)
        sizes, axes = torch.linalg.eigh(form.reshape(dim, dim))
        sizes = (sizes / sizes[-1]).clamp(min=1e-2)
        if sizes[0] > 0.6:
            break
        matrix = _triangular((axes * sizes.sqrt()).mT @ matrix)
    return matrix
