"""Linear and quadratic forms in k(t), the covariances of the sources with a target, at very many targets.

The targets are halved again and again. A source's covariance is analytic on a box that is far from it, so there its
share of the forms is summed at the box's nodes alone, and interpolated from then on. For kᵀZk a box carries the
far sources' own share, and (Z k_far)ᵢ for each source i that is still near. Every sum carries an estimate of its error.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrf._core.execution import readable
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.covariance.isotropy import analytic_metric
from torchrf.covariance.nugget import split_nugget
from torchrf.covariance.sites import Sites
from torchrf.matrices.chebyshev import ChebyshevBox
from torchrf.matrices.tiled import Tiles
from torchrf.operators import Functionals
from torchrf.special.tables import differentiated

# With fewer targets, or fewer sources under linear forms alone, interpolating costs as much as the kernel.
_FEWEST_TARGETS, _FEWEST_SOURCES = 2**14, 1500
# The error allowed of an interpolated sum, as a share of its largest value on the box.
_TOLERANCE = 1e-9
# A box that needs no more entries of the kernel than this is not worth splitting.
_SMALL_JOB = 2**18
_STRIP = 256
# The rounding error of kᵀZk, as a multiple of Σ kᵢ² Zᵢᵢ. It is smooth in the target, so no series shows it.
_ROUNDING = 32 * torch.finfo(torch.float64).eps


@dataclass
class Sums:
    """A table of functions on a box's nodes or at its targets, and their errors. The `near` sources are not yet in it.

    Its lines are the linear forms; then, if there is a quadratic one, that, and its coupling to each near source.
    """

    near: Tensor
    table: Tensor
    error: Tensor


class FarField:
    """Some sources and targets, in coordinates `x @ metric.mT` in which the kernel depends on distance alone."""

    def __init__(
        self, covariance: Covariance, metric: Tensor, sources: FunctionalList, targets: Functionals
    ) -> None:
        self.covariance, self.inverse_metric = covariance, torch.linalg.inv(metric)
        # Map coordinates would round the nodes.
        origin = metric.new_zeros(len(metric)).clamp(*targets.points.aminmax(dim=0))
        self.sources = sources.moved(sources.points - origin)
        self.targets = Functionals(targets.points - origin, targets.stencils)
        self.source_points = self.sources.points @ metric.mT
        self.target_points = self.targets.points @ metric.mT
        self.reach = sources.map(lambda part: _reach(part, metric), dim=0) + _reach(targets[:1], metric)

    @classmethod
    def where_it_pays(
        cls, covariance: Covariance, sources: FunctionalList, targets: Functionals
    ) -> "FarField | None":
        points = targets.points
        large = len(targets) >= _FEWEST_TARGETS and points.shape[1] <= 2
        # Boxes are many small steps, which suit a CPU, and they carry no forward-mode derivative.
        if not (large and points.is_cpu and readable(points)) or differentiated():
            return None
        if points.dtype != torch.float64 or covariance.batch_shape or not _is_uniform(targets):
            return None
        with torch.no_grad():
            metric = analytic_metric(covariance, points.shape[1])
            return None if metric is None else cls(covariance, metric, sources, targets)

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
    """One pass down the tree of boxes."""

    def __init__(self, field: FarField, linear: Tensor, quadratic: Tensor | None) -> None:
        self.field, self.linear, self.quadratic = field, linear, quadratic
        self.forms = len(linear) + (quadratic is not None)

    def leaves(self, index: Tensor) -> Iterator[tuple[Tensor, Sums]]:
        """The numbers of the targets of each smallest box, and the finished forms there."""
        box = ChebyshevBox(self.field.target_points)
        near = torch.arange(len(self.field.sources), device=index.device)
        error = self.linear.new_zeros(self.forms + (0 if self.quadratic is None else len(near)))
        return self._visit(index, box, Sums(near, error[:, None].expand(-1, box.size), error))

    def _visit(self, index: Tensor, box: ChebyshevBox, inherited: Sums) -> Iterator[tuple[Tensor, Sums]]:
        field, sums = self.field, self._with_far_sources(box, inherited)
        points = field.target_points[index]
        if len(index) <= 4 * box.size or len(index) * max(len(sums.near), 64) <= _SMALL_JOB:
            sums.table = box.at_points(sums.table, points)
            yield index, self._add(sums, 0, field.targets[index])
            return
        for half in index[points[:, int(box.radius.argmax())].argsort()].chunk(2):
            inner = ChebyshevBox(field.target_points[half])
            yield from self._visit(
                half, inner, replace(sums, table=box.on_lattice(sums.table, inner.axes.mT))
            )

    def _with_far_sources(self, box: ChebyshevBox, sums: Sums) -> Sums:
        """A copy of sums on the box's nodes, which now include every source that is far from it."""
        field = self.field
        stays = box.is_near(field.source_points[sums.near], field.reach[sums.near])
        order, lines = (~stays).argsort(stable=True), torch.arange(self.forms, device=stays.device)
        if self.quadratic is not None:
            lines = torch.cat([lines, self.forms + order])
        nodes = Functionals(box.nodes() @ field.inverse_metric.mT, field.targets.stencils)
        sums = self._add(
            Sums(sums.near[order], sums.table[lines], sums.error[lines]), int(stays.sum()), nodes
        )
        return replace(sums, error=sums.error + box.error(sums.table))

    def _add(self, sums: Sums, keep: int, at: Functionals) -> Sums:
        """Add all near sources but the first `keep`, in place. Strips from the end need one triangle of Z alone."""
        sources, forms, table, error = self.field.sources, self.forms, sums.table, sums.error
        for end in range(len(sums.near), keep, -_STRIP):
            start = max(keep, end - _STRIP)
            strip = sums.near[start:end]
            k = sources[strip].against(self.field.covariance, at)
            table[: len(self.linear)].addmm_(self.linear[:, strip], k)
            if self.quadratic is not None:
                block = self.quadratic[strip[:, None], sums.near[:end]]
                own, lines = block[:, start:], slice(forms + start, forms + end)
                table[forms : forms + start].addmm_(block[:, :start].mT, k)
                table[forms - 1] += table[lines].addmm_(own, k, beta=2).mul_(k).sum(0)
                size = k.abs().amax(1)
                error[forms - 1] += size @ (2 * error[lines] + _ROUNDING * size * own.diagonal())
        return Sums(sums.near[:keep], table[: forms + keep], error[: forms + keep])


def interpolated_sums(
    covariance: Covariance, targets: FunctionalList, sources: FunctionalList, weights: Tensor
) -> Tensor | None:
    """Σⱼ K(targets, source j) weights[..., j], without gradients; None where the far field does not pay."""
    if len(sources) < _FEWEST_SOURCES or len(targets.parts) > 1 or not weights.numel():
        return None
    others, white = split_nugget(covariance, sources.parts[0].points.shape[1])
    if white is not None and not white.batch_shape and targets.is_values and sources.is_values:
        sums = interpolated_sums(others, targets, sources, weights)
        with torch.no_grad():
            return (
                None if sums is None else sums + nugget_sums(white, targets.points, sources.points, weights)
            )
    field = FarField.where_it_pays(covariance, sources, targets.parts[0])
    if field is None or weights.dtype != torch.float64:
        return None

    def finish(index: Tensor, sums: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        return sums, (errors <= _TOLERANCE * sums.abs().amax(1)).all().expand(len(index))

    def direct(index: Tensor) -> Tensor:
        return Tiles(covariance, targets[index], sources).product(flat)

    with torch.no_grad():
        flat = weights.reshape(-1, len(sources))
        return field.results(flat, None, finish, direct).reshape(*weights.shape[:-1], -1)


def nugget_sums(white: Covariance, targets: Tensor, sources: Tensor, weights: Tensor) -> Tensor:
    """The sums for a covariance that is zero between distinct points."""
    sites = Sites(sources)
    number, found = sites.find(targets)
    pooled = weights.new_zeros(*weights.shape[:-1], len(sites)).index_add_(-1, sites.place, weights)
    return pooled[..., number.clamp(min=0)] * (
        white.diagonal(targets) * ((number >= 0) & (found == targets).all(1))
    )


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
