"""The log-likelihood of many data, by block Vecchia: linear in time, and differentiable.

The density is a product over tiles, each given all earlier data; the approximation conditions a tile on some
neighbours only (Vecchia, 1988; Stein, Chi and Welty, 2004). One Cholesky factor for each tile turns the data and the
drift's functions into innovations, (y − μ)/σ, and generalised least squares on those gives the restricted likelihood.

The expected shortfall from the exact value is Σ ln(σ/σ_exact). It is estimated, on a sample of tiles, as what the less
useful half of the neighbours takes off Σ ln σ. That is right where it falls as 1/neighbours, as under much noise, and
too large where it falls faster. A series under a Markov kernel needs no tiles, and its innovations are exact.
"""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrf._core import work
from torchrf._core.batches import broadcast_shapes
from torchrf._core.recompute import recomputed
from torchrf.conditioning.solvers.likelihood_series import filtered, is_markov, is_stable
from torchrf.conditioning.solvers.likelihood_tiles import (
    Tiles,
    coarse_to_fine,
    in_sequence,
    places_of,
    sample_of,
)
from torchrf.conditioning.solvers.problem import Partition, Problem, first_equal
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.covariance.pairs import block_size
from torchrf.errors import warn_accuracy
from torchrf.linalg.tiled_factor import block_cholesky
from torchrf.matrices.kernel_matrix import tile_blocks
from torchrf.operators import Functionals

# Conditioning sets grow until the shortfall is under 1, or the tiles hold this many entries, a quarter second's work.
_CHEAP = 2**24
# Whatever they cost, they grow until the shortfall is under this much for each datum.
_TOLERANCE = 0.01
# Up to this many entries, their graph is kept for the backward pass.
_KEPT = 2**23
_MEASURED = 1000


class Shortfall(NamedTuple):
    """How far the likelihood is expected to be under the exact one, beside Σ (1 − noise/σ²)/2, the signal's part."""

    estimate: float
    signal: float


class Innovations(NamedTuple):
    """(y − μ)/σ for each data set `(sets, k)`, ln σ `(k,)`, the data that each stands for `(k,)`, and ln|FᵀG⁻¹F|."""

    residuals: Tensor
    log_std: Tensor
    weights: Tensor
    drift_logdet: Tensor


def sparse_log_likelihood(problem: Problem, partition: Partition, data: Tensor) -> Tensor:
    """What `DenseSystem.log_likelihood` gives for data `(..., n)`, approximately and in linear time."""
    vecchia = Vecchia(problem, partition)
    count = len(vecchia.sites)
    if not count:
        return data.new_zeros(broadcast_shapes(data.shape[:-1], problem.covariance.batch_shape))
    with work.progress("Log-likelihood"):
        if vecchia.can_filter(problem.covariance, problem.noise):
            return vecchia.log_likelihood(problem.covariance, problem.noise, data, None)
        points = vecchia.sites.points.detach()
        places = places_of(problem.covariance, points)
        for tiling in in_sequence(points[:, 0]) if places.shape[1] == 1 else coarse_to_fine(places, points):
            error = vecchia.shortfall(problem.covariance, problem.noise, tiling).estimate
            if error < 1 or (not can_grow(tiling) and error < _TOLERANCE * count):
                break
        if error > max(1, _TOLERANCE * count):
            warn_accuracy(
                f"the sparse log-likelihood may be too low by about {error:.2g}, since near data do not screen "
                'distant ones under this kernel. Use solver="dense", more noise, or a rougher kernel'
            )
        return vecchia.log_likelihood(problem.covariance, problem.noise, data, tiling)


def can_grow(tiling: list[Tiles]) -> bool:
    """Whether a pass with twice the neighbours is still cheap."""
    return 2 * _entries(tiling) <= _CHEAP


def _entries(tiling: list[Tiles]) -> int:
    """How many entries of the kernel one pass evaluates."""
    return sum(tiles.table.numel() * tiles.table.shape[1] for tiles in tiling)


class Vecchia:
    """The sparse likelihood of a problem's observations and drift, for any covariance, noise and data.

    Attributes:
        sites: The distinct functionals, which tiles number. Noisy repeats of one are averaged, exactly.
    """

    def __init__(self, problem: Problem, partition: Partition) -> None:
        index = torch.arange(len(problem.observed), device=problem.noise.device)
        leader, used = first_equal(problem.observed, problem.noise > 0), partition.first == index
        is_site = used & (leader == index)
        self.rows, self.repeats = index[is_site], index[leader != index]
        self.site_of_repeats = (is_site.cumsum(0) - 1)[leader[self.repeats]]
        self.sites = problem.observed[self.rows]
        self._tiled = self.sites.merged() if self.sites.is_pointwise else self.sites
        # In an orthonormal basis of the drift, the term ln|FᵀF| is zero.
        self.basis = torch.linalg.qr(problem.design * used[:, None]).Q
        self.count = int(used.sum()) - self.basis.shape[1]

    @torch.no_grad()
    def can_filter(self, covariance: Covariance, noise: Tensor) -> bool:
        """Whether the Kalman filter serves. It loses its digits under very little noise, where tiles screen well."""
        if not is_markov(covariance, self.sites):
            return False
        noise = self._averaged(noise, self.basis[:, :0])[0]
        return all(is_stable(member, self.sites.points[:, 0], noise) for member in covariance.members())

    def log_likelihood(
        self, covariance: Covariance, noise: Tensor, data: Tensor, tiling: list[Tiles] | None
    ) -> Tensor:
        """For each data set and member of the kernel's batch. With no tiling, by the Kalman filter."""
        values, numbers = [], []
        for sets, (residuals, log_std, weights, logdet) in self.by_member(covariance, noise, data, tiling):
            constant = logdet + 2 * log_std @ weights + self.count * math.log(2 * math.pi)
            values.append(-(residuals.square() @ weights + constant) / 2)
            numbers.append(sets)
        shape = broadcast_shapes(data.shape[:-1], covariance.batch_shape)
        return torch.cat(values)[torch.cat(numbers).argsort()].reshape(shape)

    def by_member(
        self, covariance: Covariance, noise: Tensor, data: Tensor, tiling: list[Tiles] | None
    ) -> Iterator[tuple[Tensor, Innovations]]:
        """For each member of the kernel's batch, the numbers of its data sets, and their innovations."""
        batch = covariance.batch_shape
        shape = broadcast_shapes(data.shape[:-1], batch)
        owners = torch.arange(math.prod(batch), device=data.device).view(batch).expand(shape).flatten()
        # Least squares changes nothing, and saves the digits that a large level would cost.
        data = (data - data @ self.basis @ self.basis.mT).expand(*shape, -1).reshape(-1, data.shape[-1])
        for number, member in enumerate(covariance.members()):
            sets = (owners == number).nonzero()[:, 0]
            yield sets, self._innovations(self._proper(member), noise, data.index_select(0, sets), tiling)

    @torch.no_grad()
    def shortfall(self, covariance: Covariance, noise: Tensor, tiling: list[Tiles]) -> Shortfall:
        """The largest over the kernel's batch."""
        noise, found = self._averaged(noise, self.basis[:, :0])[0], []
        for member in map(self._proper, covariance.members()):
            estimate = signal = 0.0
            for index, size, weight in _pieces(sample_of(tiling, _MEASURED)):
                factor = _factor(
                    tile_blocks(member, self._tiled, index.clamp_min(0)), noise[index], index >= 0
                )
                log_std = factor.diagonal(0, -2, -1)[:, -size:].log()
                explained = 1 - noise[index[:, -size:]] * (-2 * log_std).exp()
                signal += weight * float(explained[index[:, -size:] >= 0].sum()) / 2
                if index.shape[1] > size:
                    rest = factor[:, -size:, (index.shape[1] - size) // 2 :]
                    halved = torch.linalg.qr(rest.mT, mode="r").R.diagonal(0, -2, -1).abs().log()
                    estimate += weight * float((halved - log_std).sum())
            found.append(Shortfall(estimate, signal))
        return max(found)

    def _proper(self, covariance: Covariance) -> Covariance:
        """A positive definite kernel that gives the same contrasts. Its anchors, where it is 0, avoid the data."""
        if covariance.drift_degree < 0:
            return covariance
        points = self.sites.points.detach()
        points = points[:: 1 + len(points) // _MEASURED]
        centre = points.mean(0) + (points.amax(0) - points.amin(0)) / math.pi**3
        return covariance.anchored(covariance.choose_anchors(centre + math.sqrt(2) * (points - centre)))

    def _innovations(
        self, covariance: Covariance, noise: Tensor, data: Tensor, tiling: list[Tiles] | None
    ) -> Innovations:
        noise, columns, within = self._averaged(noise, torch.cat([data.mT, self.basis], 1))
        if tiling is None:
            parts = [(filtered(covariance, self.sites.points[:, 0], noise, columns), 1.0)]
        else:
            parts = self._by_tiles(covariance, noise, columns, tiling)
        parts.append((within, 1.0))
        values, drift, log_std = torch.cat([rows for rows, _ in parts]).mT.split(
            [len(data), self.basis.shape[1], 1]
        )
        weight = torch.cat([rows.new_full((len(rows),), weight) for rows, weight in parts])
        gram = (drift * weight) @ drift.mT
        # A sample of the tiles may miss the few data on which a covariate is not zero.
        root = torch.linalg.cholesky_ex(gram + 1e-13 * gram.diagonal().diag()).L
        residuals = values - torch.cholesky_solve((drift * weight) @ values.mT, root).mT @ drift
        return Innovations(residuals, log_std[0], weight, 2 * root.diagonal().log().sum())

    def _by_tiles(
        self, covariance: Covariance, noise: Tensor, columns: Tensor, tiling: list[Tiles]
    ) -> list[tuple[Tensor, float]]:
        """For each run of tiles, the columns' innovations beside ln σ, and its weight."""
        # One gather serves all pieces: the gradient of each gather is as long as the data.
        pieces, flat = list(_pieces(tiling)), torch.cat([tiles.table.flatten() for tiles in tiling])
        inputs = torch.cat([columns, noise[:, None]], 1).index_select(0, flat.clamp_min(0))
        run: Callable[..., Tensor] = recomputed if _entries(tiling) > _KEPT else operator.call
        parts = []
        for piece, own in zip(pieces, inputs.split([piece.table.numel() for piece in pieces]), strict=True):
            work.spend(0.0, "tiles")
            parts.append(
                (run(_whitened, covariance, self._tiled, piece.table, piece.size, own), piece.weight)
            )
        return parts

    def _averaged(self, noise: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each site's noise and weighted mean; and for each repeat, its innovation given that mean beside ln σ."""
        site, own_noise = self.site_of_repeats, noise[self.repeats]
        first, first_noise = columns.index_select(0, self.rows), noise.index_select(0, self.rows)
        if not len(site):
            return first_noise, first, columns.new_zeros(0, columns.shape[1] + 1)
        ratio, gaps = first_noise[site] / own_noise, columns[self.repeats] - first[site]
        total = torch.ones_like(first_noise).index_add(0, site, ratio)
        shift = torch.zeros_like(first).index_add(0, site, ratio[:, None] * gaps) / total[:, None]
        # Householder's reflection takes the k deviations from a mean to k − 1 independent ones.
        white = (gaps - (shift / (1 + total.rsqrt())[:, None])[site]) * own_noise.rsqrt()[:, None]
        log_std = (own_noise.log() + total[site].log() / site.bincount()[site]) / 2
        return first_noise / total, first + shift, torch.cat([white, log_std[:, None]], 1)


def _pieces(tiling: list[Tiles]) -> Iterator[Tiles]:
    """Runs of tiles that the kernel evaluates at once, within the cache."""
    for index, size, weight in tiling:
        for run in index.split(max(1, block_size(index.device) // index.shape[1] ** 2)):
            yield Tiles(run, size, weight)


def _factor(blocks: Tensor, noise: Tensor, present: Tensor) -> Tensor:
    blocks = blocks.clone()
    blocks.diagonal(0, -2, -1).add_(noise)
    return block_cholesky(blocks, present, 0.0)


def _whitened(
    covariance: Covariance, sites: FunctionalList | Functionals, index: Tensor, size: int, inputs: Tensor
) -> Tensor:
    """From the columns beside the noise at all of `index`, to their innovations beside ln σ at the tiles' own data."""
    blocks = tile_blocks(covariance, sites, index.clamp_min(0))
    return _Whiten.apply(blocks, inputs.view(*index.shape, -1), index >= 0, size).flatten(0, 1)


class _Whiten(torch.autograd.Function):
    """The last rows of Z = L⁻¹Y and of ln diag L, for L Lᵀ = K + noise.

    With X = L⁻¹ dK L⁻ᵀ and Φ its lower triangle with half the diagonal, dZ = −Φ Z and d ln diag L = diag Φ. Only the
    tile's own rows of Φ count, which makes this a few times cheaper than the general gradient of a Cholesky factor.
    """

    @staticmethod
    def forward(ctx: Any, blocks: Tensor, inputs: Tensor, present: Tensor, size: int) -> Tensor:
        factor, white = _Whiten._solved(blocks, inputs, present)
        ctx.save_for_backward(blocks, inputs, present, factor, white)
        return torch.cat([white[:, -size:], factor.diagonal(0, -2, -1)[:, -size:, None].log()], -1)

    @staticmethod
    def _solved(blocks: Tensor, inputs: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        factor = _factor(blocks, inputs[..., -1], present)
        return factor, torch.linalg.solve_triangular(
            factor, inputs[..., :-1] * present[..., None], upper=False
        )

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None, None]:
        blocks, inputs, present, factor, white = ctx.saved_tensors
        if torch.is_grad_enabled():
            factor, white = _Whiten._solved(blocks, inputs, present)
        size, width = gradient.shape[1], present.shape[1]
        gradient = gradient * present[:, -size:, None]
        own = torch.eye(width, dtype=factor.dtype, device=factor.device)[-size:]
        share = torch.ones_like(own).tril(width - size) - own / 2
        by_rows = (gradient[..., -1:] * own - gradient[..., :-1] @ white.mT) * share
        both = torch.cat([own.expand_as(by_rows), by_rows], 1)
        rows, right = torch.linalg.solve_triangular(factor.mT, both.mT, upper=True).split(size, -1)
        slope = rows @ right.mT
        of_inputs = torch.cat([rows @ gradient[..., :-1], slope.diagonal(0, -2, -1)[..., None]], -1)
        return slope, of_inputs, None, None
