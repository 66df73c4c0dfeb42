"""Spherical harmonics as a basis."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.caching import constant
from torchrf._core.memory import chunks, large_empty
from torchrf._core.point_sets import PointSets
from torchrf.covariance.zonal import CosineSeries
from torchrf.domains import FiniteDomain, LonLatGrid
from torchrf.expansions.base import Basis
from torchrf.expansions.sphere import scattered
from torchrf.expansions.sphere.rings import Rings, root
from torchrf.expansions.sphere.transform import Transform, folded
from torchrf.io import stored
from torchrf.operators import Functionals
from torchrf.special.tables import differentiated

# The paths that share one pass through the tables: where those are kept, and by their coefficients where not.
_SHARING, _SHARED_COEFFICIENTS = 32, 2**26

Prepared = tuple[torch.Size, scattered.Series, Tensor | None]


@stored(
    "basis/spherical_harmonics",
    objects="anywhere rings?",
    tensors="variances series",
    numbers="precise size batch_shape any_grid",
)
class HarmonicBasis(Basis):
    """√aₗ times each of Schmidt's harmonics of degree l, so that the covariance is Σ aₗ Pₗ(cos θ); then the rings.

    Args:
        variances: aₗ, `(*batch, degree + 1)`.
        series: The same covariance as coefficients of cos kθ.
        anywhere: The transform that serves scattered points.
        rings: What is added on the field's own grid.
        precise: Whether `tol` needs the finest spline even in float32.
    """

    def __init__(
        self,
        variances: Tensor,
        series: Tensor,
        anywhere: Transform,
        rings: Rings | None,
        precise: bool,
    ) -> None:
        self.variances, self.series, self.precise = variances, series, precise
        self.anywhere, self.rings, self.any_grid = anywhere, rings, rings is None
        self.batch_shape = variances.shape[:-1]
        self.size = variances.shape[-1] ** 2 + (Rings.size(rings.shape) if rings else 0)

    def prepare(self, z: Tensor) -> Prepared:
        amplitudes = self._amplitudes(z.dtype)
        coefficients = z[..., : amplitudes.shape[-1]] * amplitudes
        series = scattered.double_fourier(self.anywhere(coefficients.reshape(-1, amplitudes.shape[-1])))
        nodes = self.rings.values(z[..., amplitudes.shape[-1] :]) if self.rings and z.numel() else None
        return coefficients.shape[:-1], series, nodes

    def evaluate(self, prepared: Prepared, at: Functionals) -> Tensor:
        shape, series, nodes = prepared
        values = scattered.evaluate(series, at, self.precise).reshape(*shape, len(at))
        return values if self.rings is None or nodes is None else values + self.rings.evaluate(nodes, at)

    def evaluate_sets(self, prepared: Prepared, at: Functionals, sets: PointSets) -> Tensor:
        shape, series, nodes = prepared

        def of_group(pick: Callable[[Tensor], Tensor], rows: slice) -> Tensor:
            even, odd = (pick(part.unflatten(0, shape)) for part in series)
            own = even.flatten(0, -3), odd.flatten(0, -3)
            return self.evaluate((even.shape[:-2], own, None if nodes is None else pick(nodes)), at[rows])

        return sets.one_by_one(of_group)

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor | None:
        if not isinstance(domain, LonLatGrid) or not z.numel():
            return None
        transform, rings = self.anywhere.on(domain.shape), self.rings
        amplitudes, of_rings = self._amplitudes(z.dtype), rings.amplitudes(z.dtype) if rings else None
        count, width = amplitudes.shape[-1], domain.shape[1]
        shape = broadcast_shapes(z.shape[:-1], self.batch_shape)

        def harmonics(z: Tensor) -> Tensor:
            coefficients = z[..., :count] * amplitudes
            spectra = folded(transform(coefficients.reshape(-1, count)), width)
            return spectra.unflatten(0, coefficients.shape[:-1] or (1,))

        def along_rings(spectra: Tensor, z: Tensor) -> Tensor:
            if rings is not None and of_rings is not None:
                spectra, lower = rings.spectrum(z[..., count:], of_rings), spectra
                spectra[..., : lower.shape[-1]].add_(lower)
            return torch.fft.irfft(spectra, width, norm="forward")

        if self.batch_shape or differentiated(z, amplitudes):
            z = z if shape else z[None]
            return along_rings(harmonics(z), z).reshape(*shape, *domain.shape)
        z, values = z.reshape(-1, self.size), large_empty(z, math.prod(shape), *domain.shape)
        shared = transform.keeps_tables and z.is_cpu
        step = _SHARING if shared else max(1, _SHARED_COEFFICIENTS // self.size)
        for some, out in zip(z.split(step), values.split(step), strict=True):
            spectra = harmonics(some)
            for rows in chunks(len(some), domain.size, z.device):
                out[rows] = along_rings(spectra[rows], some[rows])
        return values.reshape(*shape, *domain.shape)

    def covariance(self, left: Functionals, right: Functionals) -> Tensor:
        harmonics = CosineSeries(self.series)(left, right)
        return harmonics + self.rings.covariance(left, right) if self.rings else harmonics

    def variance(self, at: Functionals) -> Tensor:
        harmonics = CosineSeries(self.series).diagonal(at)
        return harmonics + self.rings.covariance(at, None) if self.rings else harmonics

    def _amplitudes(self, dtype: torch.dtype) -> Tensor:
        size, device = self.variances.shape[-1], self.variances.device

        def degrees() -> Tensor:
            return (torch.arange(size**2, dtype=torch.float32, device=device) + 0.5).sqrt().long()

        places = constant(self.anywhere, ("degrees", device), degrees)
        return root(self.variances).to(dtype).index_select(-1, places)
