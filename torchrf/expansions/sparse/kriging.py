"""Paths between the centres: f(x) = Σₚ φₚ(x) K(x, Xₚ) K(Xₚ, Xₚ)⁻¹ f(Xₚ), over the subdomains p with their sites Xₚ.

Each point meets a few subdomains, so its cost does not grow with the number of centres. The pairs of a point and a
subdomain are grouped by subdomain, which turns the sums into batched matrix products. Where values cannot be read, as
under a compiler, every subdomain near a point is taken, in groups of one.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchrf._core.caching import cached, lasting
from torchrf._core.execution import readable
from torchrf._core.memory import TABLE_LIMIT, chunks
from torchrf.covariance import Covariance
from torchrf.covariance.pairs import Pairs, total
from torchrf.expansions.sparse.subdomains import Subdomains
from torchrf.io import stored
from torchrf.linalg.tiled_factor import block_cholesky
from torchrf.matrices.kernel_matrix import tile_blocks
from torchrf.operators import Functionals, MultiIndex
from torchrf.operators.autodiff import autograd_partials, leibniz

# The factors of subdomains are kept as they are met, up to this many numbers.
KEPT_ENTRIES = 3 * TABLE_LIMIT


def _against_batch(kernel: Covariance, points: Tensor) -> Tensor:
    return points.reshape(len(points), *[1] * len(kernel.batch_shape), *points.shape[1:])


class Groups(NamedTuple):
    """Pairs of a point and a subdomain, in G groups of g that share a subdomain.

    Attributes:
        subdomain: `(G,)`.
        point: `(G, g)`.
        weights: The partial derivatives of φ, `(G, g)` each; zero where a group is not full.
    """

    subdomain: Tensor
    point: Tensor
    weights: dict[MultiIndex, Tensor]


@stored(
    "sparse/kriging",
    objects="kernel subdomains",
    tensors="centers slack?",
    numbers="jitter",
    caches="factor_cache",
)
@dataclasses.dataclass(eq=False, repr=False)
class LocalKriging:
    """The linear map from values at the centres to a path.

    Attributes:
        kernel: K.
        centers: `(m, d)`.
        subdomains: Their subdomains.
        jitter: The share of each variance by which the values at the centres are noisy.
        slack: If paths are to pass through those values, noise and all: how near a centre counts as on it, `(d,)`.
    """

    kernel: Covariance
    centers: Tensor
    subdomains: Subdomains
    jitter: float
    slack: Tensor | None = None

    def apply(self, values: Tensor, at: Functionals) -> Tensor:
        """The paths with these values `(*batch, m, k)`, under n functionals: `(*batch, k, n)`."""

        def partials(points: Tensor, indices: "list[MultiIndex]") -> "list[Tensor]":
            sums = [values.new_zeros(*values.shape[:-2], len(points), values.shape[-1])] * len(indices)
            for groups in self._groups(points, indices):
                parts = []
                for piece, subdomains, which in self._pieces(groups, values.shape[-1], readable(points)):
                    sites = self.subdomains.sites[subdomains]
                    near = values.index_select(-2, sites.flatten() % len(self.centers))
                    near = near.unflatten(-2, sites.shape) * (sites >= 0)[..., None]
                    solved = _solved(self._factors(subdomains), near).index_select(-3, which)
                    parts.append([rows @ solved for rows in self._rows(piece, points, indices)])
                sums = [
                    before.index_add(-2, groups.point.flatten(), torch.cat(terms, -3).flatten(-3, -2))
                    for before, terms in zip(sums, zip(*parts, strict=True), strict=True)
                ]
            return [each.mT for each in sums]

        return at.to(self.centers.dtype).apply(partials)

    def weights(self, at: Functionals) -> Tensor:
        """What each of n functionals takes of the value at each centre, `(*batch, m, n)`."""
        batch, count = self.kernel.batch_shape, len(self.centers)

        def partials(points: Tensor, indices: "list[MultiIndex]") -> "list[Tensor]":
            places, terms = [], []
            for groups in self._groups(points, indices):
                for piece, subdomains, which in self._pieces(groups, 0, readable(points)):
                    factors = self._of_groups(subdomains, which)
                    sites = self.subdomains.sites[piece.subdomain].clamp(min=0)
                    places.append((sites[:, :, None] * len(points) + piece.point[:, None]).flatten())
                    partial_rows = self._rows(piece, points, indices)
                    terms.append([_solved(factors, rows.mT).flatten(-3) for rows in partial_rows])
            zeros, where = points.new_zeros(*batch, count * len(points)), torch.cat(places)
            sums = [zeros.index_add(-1, where, torch.cat(each, -1)) for each in zip(*terms, strict=True)]
            return [each.unflatten(-1, (count, len(points))) for each in sums]

        return at.to(self.centers.dtype).apply(partials)

    def explained(self, points: Tensor, index: MultiIndex) -> Tensor:
        """The variance of a partial derivative that the sites explain, averaged over the subdomains: `(*batch, n)`."""
        points, zero = points.to(self.centers.dtype), (0,) * len(index)
        sums = points.new_zeros(*self.kernel.batch_shape, len(points))
        for groups in self._groups(points, [zero]):
            for piece, subdomains, which in self._pieces(groups, 0, readable(points)):
                cross = self._translates(piece, points, [index])[index]
                factors = self._of_groups(subdomains, which)
                white = torch.linalg.solve_triangular(factors, cross.mT, upper=False)
                weighted = white.square().sum(-2) * piece.weights[zero]
                sums.index_add_(-1, piece.point.flatten(), weighted.flatten(-2))
        return sums

    def _groups(self, points: Tensor, indices: list[MultiIndex]) -> Iterator[Groups]:
        """The pairs, for a run of the points at a time."""
        orders = list({first: None for index in indices for first, _, _ in leibniz(index)})
        subdomains, device = self.subdomains, points.device
        for rows in chunks(len(points), subdomains.overlapping.shape[1] * points.shape[1] // 8, device):
            near = subdomains.near(points[rows])
            partition = functools.partial(subdomains.weights, near=near)
            weights = autograd_partials(partition, points[rows], orders)
            flat = {order: each.mT.flatten() for order, each in zip(orders, weights, strict=True)}
            if readable(points) and len(points):
                pairs, subdomain = _grouped(flat[orders[0]].nonzero()[:, 0], near.flatten())
            else:
                pairs = torch.arange(near.numel(), device=device)[:, None]
                subdomain = near.flatten().clamp(min=0)
            weighted = {order: each[pairs] * (pairs >= 0) for order, each in flat.items()}
            yield Groups(subdomain, rows.start + pairs.clamp(min=0) // near.shape[1], weighted)

    def _pieces(self, groups: Groups, columns: int, sorted_: bool) -> Iterator[tuple[Groups, Tensor, Tensor]]:
        """Runs of groups that fit the cache; the subdomains that each needs; and which of those each group has."""
        count, width = self.subdomains.sites.shape
        each = width * (groups.point.shape[1] + (columns or width)) * self.kernel.batch_shape.numel()
        shared = not sorted_ and count <= len(groups.subdomain)
        # Unsorted groups need every subdomain, so they go in long runs.
        step = each // 16 if shared else each + (0 if sorted_ else width**2)
        device = groups.subdomain.device
        for rows in chunks(len(groups.subdomain), step, device):
            own, weights = groups.subdomain[rows], {key: w[rows] for key, w in groups.weights.items()}
            piece = Groups(own, groups.point[rows], weights)
            if sorted_ and len(own):
                used, which = own.unique_consecutive(return_inverse=True)
                yield piece, used, which
            elif shared:
                yield piece, torch.arange(count, device=device), own
            else:
                yield piece, own, torch.arange(len(own), device=device)

    def _rows(self, groups: Groups, points: Tensor, indices: list[MultiIndex]) -> list[Tensor]:
        """Partial derivatives of φₚ(x) K(x, Xₚ), by the product rule: `(*batch, G, g, W)` each."""
        rules = [leibniz(index) for index in indices]
        needed = list({rest: None for rule in rules for _, rest, _ in rule})
        translates, weights = self._translates(groups, points, needed), groups.weights
        return [
            total([(count * weights[first])[..., None] * translates[rest] for first, rest, count in rule])
            for rule in rules
        ]

    def _translates(
        self, groups: Groups, points: Tensor, indices: list[MultiIndex]
    ) -> dict[MultiIndex, Tensor]:
        """Partial derivatives of K(x, Xₚ), `(*batch, G, g, W)` each."""
        kernel, sites, zero = self.kernel, self.subdomains.sites[groups.subdomain], (0,) * points.shape[1]
        x, y = points[groups.point], self.centers[sites]
        pairs = Pairs(_against_batch(kernel, x), _against_batch(kernel, y))
        shape, found = (len(x), *kernel.batch_shape, x.shape[1], y.shape[1]), {}
        for (index, _), values in kernel.partials(pairs, [(index, zero) for index in indices]).items():
            values = values.expand(shape).movedim(0, -3)
            if index == zero and self.slack is not None:
                same = [Pairs(x, y).difference(axis).abs() <= self.slack[axis] for axis in range(len(zero))]
                values = values + self.jitter * values.detach() * torch.stack(same).all(0)
            found[index] = values * (sites >= 0)[:, None]
        return found

    def _factors(self, subdomains: Tensor) -> Tensor:
        """The Cholesky factors of these subdomains' matrices, `(*batch, len(subdomains), W, W)`."""
        probe = self.centers[:1]
        concrete = readable(subdomains) and len(subdomains)
        if not concrete or (torch.is_grad_enabled() and self.kernel(probe, probe).requires_grad):
            return self._factorised(subdomains)
        known: dict[int, Tensor] = cached(self, "factor_cache", dict)
        numbers = subdomains.tolist()
        new, found = [number for number in numbers if number not in known], {}
        if new:
            with lasting():
                factors = self._factorised(subdomains.new_tensor(new))
            found = dict(zip(new, factors.unbind(-3), strict=True))
            if len(known) * factors.numel() <= len(new) * KEPT_ENTRIES:
                known.update(found)
        chosen = [(found if number in found else known)[number].mT for number in numbers]
        return (chosen[0].unsqueeze(-3) if len(chosen) == 1 else torch.stack(chosen, -3)).mT

    def _of_groups(self, subdomains: Tensor, which: Tensor) -> Tensor:
        """The factor of each group. Copying a large one takes longer than solving with it, so one is broadcast."""
        factors = self._factors(subdomains)
        return factors if len(subdomains) == 1 else factors.index_select(-3, which)

    def _factorised(self, subdomains: Tensor) -> Tensor:
        sites = self.subdomains.sites[subdomains]
        runs = chunks(len(sites), sites.shape[1] ** 2 * self.kernel.batch_shape.numel(), sites.device)
        blocks = (
            (tile_blocks(self.kernel, Functionals(self.centers), sites[rows]), sites[rows] >= 0)
            for rows in runs
        )
        return torch.cat([block_cholesky(block, present, self.jitter) for block, present in blocks], -3)


def _solved(factors: Tensor, columns: Tensor) -> Tensor:
    white = torch.linalg.solve_triangular(factors, columns, upper=False)
    return torch.linalg.solve_triangular(factors.mT, white, upper=True)


def _grouped(pairs: Tensor, subdomains: Tensor) -> tuple[Tensor, Tensor]:
    """The pairs `(G, g)` in groups, padded with -1, and the subdomain of each group, in rising order."""
    subdomain, order = subdomains[pairs].sort()
    used, which, counts = subdomain.unique_consecutive(return_inverse=True, return_counts=True)
    size = min(max(len(pairs) // len(used) // 2, 1), 256)
    groups = (counts + size - 1) // size
    starts = (groups.cumsum(0) - groups) * size - (counts.cumsum(0) - counts)
    table = pairs.new_full((int(groups.sum()) * size,), -1)
    table[starts[which] + torch.arange(len(pairs), device=pairs.device)] = pairs[order]
    return table.view(-1, size), used.repeat_interleave(groups)
