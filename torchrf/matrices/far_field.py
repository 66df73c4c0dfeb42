"""Linear and quadratic forms in k(t), the covariances of the rows with a target, at very many targets.

The targets are halved again and again. A row's covariance is analytic on a tile that is far from it, so there its
share of the forms is summed at the tile's nodes alone, and interpolated from then on. For kᵀZk a tile carries the
far rows' own share, and (Z k_far)ᵢ for each row i that is still near. Every sum carries an estimate of its error.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrf._core.execution import readable
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import Rows, Selection
from torchrf.covariance.isotropy import analytic_metric
from torchrf.matrices.chebyshev_tiles import Tile
from torchrf.operators import Functionals
from torchrf.special.tables import differentiated

_FEWEST_TARGETS = 2**14
# A tile that needs no more entries of the kernel than this is not worth splitting.
_SMALL_JOB = 2**18
_STRIP = 256
# The rounding error of kᵀZk, as a multiple of Σ kᵢ² Zᵢᵢ. It is smooth in the target, so no series shows it.
_ROUNDING = 32 * torch.finfo(torch.float64).eps


@dataclass
class Sums:
    """A table of functions on a tile's nodes or at its targets, and their errors. The `near` rows are not yet in it.

    Its lines are the linear forms; then, if there is a quadratic one, that, and its coupling to each near row.
    """

    near: Tensor
    table: Tensor
    error: Tensor


class FarField:
    """Some rows and targets, in coordinates `x @ metric.mT` in which the kernel depends on distance alone."""

    def __init__(self, covariance: Covariance, metric: Tensor, rows: Rows, targets: Functionals) -> None:
        self.covariance, self.inverse_metric = covariance, torch.linalg.inv(metric)
        # Map coordinates would round the nodes.
        origin = metric.new_zeros(len(metric)).clamp(*targets.points.aminmax(dim=0))
        self.rows = Rows([_moved(part, part.points - origin) for part in rows.parts])
        self.targets = _moved(targets, targets.points - origin)
        self.sources, self.spots = self.rows.points @ metric.mT, self.targets.points @ metric.mT
        self.reach = rows.map(lambda part: _reach(part, metric), dim=0) + _reach(targets[:1], metric)

    @classmethod
    def where_it_pays(cls, covariance: Covariance, rows: Rows, targets: Functionals) -> "FarField | None":
        points = targets.points
        large = len(targets) >= _FEWEST_TARGETS and points.shape[1] <= 2
        # Tiles are many small steps, which suit a CPU, and they carry no forward-mode derivative.
        if not (large and points.is_cpu and readable(points)) or differentiated():
            return None
        if points.dtype != torch.float64 or covariance.batch_shape or not _is_uniform(targets):
            return None
        with torch.no_grad():
            metric = analytic_metric(covariance, points.shape[1])
            return None if metric is None else cls(covariance, metric, rows, targets)

    def results(
        self,
        linear: Tensor,
        quadratic: Tensor | None,
        finish: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]],
        direct: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """A function of `linear @ k` and `k @ quadratic @ k` at all the targets, `(..., t)`.

        Args:
            linear: `(c, n)`.
            quadratic: Positive semidefinite, `(n, n)`.
            finish: Takes some targets' numbers, the forms there and their errors. Gives the function, and
                where it is accurate enough.
            direct: The function at the targets of some numbers, for all the others.
        """
        numbers = torch.arange(len(self.targets), device=linear.device)
        missing = torch.ones_like(numbers, dtype=torch.bool)
        result, seen, kept = None, 0, 0
        for index, sums in _Descent(self, linear, quadratic).leaves(numbers):
            values, accurate = finish(index, sums.table, sums.error)
            if result is None:
                result = values.new_empty(*values.shape[:-1], len(numbers))
            result[..., index], missing[index] = values, ~accurate
            seen, kept = seen + len(index), kept + int(accurate.sum())
            if seen >= len(numbers) / 16 and kept < seen / 2:
                break
        assert result is not None
        if bool(missing.any()):
            result[..., missing] = direct(numbers[missing])
        return result


class _Descent:
    """One pass down the tree of tiles."""

    def __init__(self, field: FarField, linear: Tensor, quadratic: Tensor | None) -> None:
        self.field, self.linear, self.quadratic = field, linear, quadratic
        self.forms = len(linear) + (quadratic is not None)

    def leaves(self, index: Tensor) -> Iterator[tuple[Tensor, Sums]]:
        """The numbers of the targets of each smallest tile, and the finished forms there."""
        tile, near = Tile(self.field.spots), torch.arange(len(self.field.rows), device=index.device)
        error = self.linear.new_zeros(self.forms + (0 if self.quadratic is None else len(near)))
        return self._visit(index, tile, Sums(near, error[:, None].expand(-1, tile.size), error))

    def _visit(self, index: Tensor, tile: Tile, inherited: Sums) -> Iterator[tuple[Tensor, Sums]]:
        field, sums = self.field, self._with_far_rows(tile, inherited)
        spots = field.spots[index]
        if len(index) <= 4 * tile.size or len(index) * max(len(sums.near), 64) <= _SMALL_JOB:
            sums.table = tile.at_points(sums.table, spots)
            yield index, self._add(sums, 0, field.targets[index])
            return
        for half in index[spots[:, int(tile.radius.argmax())].argsort()].chunk(2):
            inner = Tile(field.spots[half])
            yield from self._visit(
                half, inner, replace(sums, table=tile.on_lattice(sums.table, inner.axes.mT))
            )

    def _with_far_rows(self, tile: Tile, sums: Sums) -> Sums:
        """A copy of sums on the tile's nodes, which now include every row that is far from it."""
        field = self.field
        stays = tile.is_near(field.sources[sums.near], field.reach[sums.near])
        order, lines = (~stays).argsort(stable=True), torch.arange(self.forms, device=stays.device)
        if self.quadratic is not None:
            lines = torch.cat([lines, self.forms + order])
        nodes = _moved(field.targets, tile.nodes() @ field.inverse_metric.mT)
        sums = self._add(
            Sums(sums.near[order], sums.table[lines], sums.error[lines]), int(stays.sum()), nodes
        )
        return replace(sums, error=sums.error + tile.error(sums.table))

    def _add(self, sums: Sums, keep: int, at: Functionals) -> Sums:
        """Add all near rows but the first `keep`, in place. Strips from the end need one triangle of Z alone."""
        rows, forms, table, error = self.field.rows, self.forms, sums.table, sums.error
        for end in range(len(sums.near), keep, -_STRIP):
            start = max(keep, end - _STRIP)
            strip = sums.near[start:end]
            k = rows.select(Selection(strip, rows.sizes)).map(lambda part: self.field.covariance(part, at), 0)
            table[: len(self.linear)].addmm_(self.linear[:, strip], k)
            if self.quadratic is not None:
                block = self.quadratic[strip[:, None], sums.near[:end]]
                own, lines = block[:, start:], slice(forms + start, forms + end)
                table[forms : forms + start].addmm_(block[:, :start].mT, k)
                table[forms - 1] += table[lines].addmm_(own, k, beta=2).mul_(k).sum(0)
                size = k.abs().amax(1)
                error[forms - 1] += size @ (2 * error[lines] + _ROUNDING * size * own.diagonal())
        return Sums(sums.near[:keep], table[: forms + keep], error[: forms + keep])


def _moved(functionals: Functionals, points: Tensor) -> Functionals:
    return Functionals(points, None if functionals.is_values else functionals.stencils)


def _is_uniform(targets: Functionals) -> bool:
    """Whether one stencil serves every point, so that it can be applied between them."""
    for stencil in targets.stencils:
        if stencil.offsets is not None and stencil.offsets.shape[-3] > 1:
            return False
        if any(isinstance(weight, Tensor) and weight.shape[-2] > 1 for weight in stencil.weights.values()):
            return False
    return True


def _reach(functionals: Functionals, metric: Tensor) -> Tensor:
    """How far each functional looks from its point along each axis, `(n, d)`."""
    reach = torch.zeros_like(functionals.points)
    for stencil in functionals.stencils:
        if stencil.offsets is not None:
            reach = reach.maximum((stencil.offsets.to(metric) @ metric.mT).abs().amax(-2))
    return reach
