"""Points `(..., n, d)` whose leading axes broadcast against those of some paths.

The sets of points are laid end to end, so that everything below sees one flat list. Along an axis on which only the
points vary, that is all there is to do. The axes on which the paths vary too are joined into one, of `size` groups:
group k of the paths is read at block k of the list, and nowhere else. The paths' other axes are joined as well, so
values on the list are `(others, size * width)`.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.memory import chunks


class PointSets:
    """Which paths are read at which points.

    Args:
        paths: The paths' shape.
        points: The points' shape, `(..., n, d)`.

    Attributes:
        shape: That of the result, `(..., n)`.
        size: The number of groups.
        width: The number of points in each block.
        others: The number of paths in each group.
    """

    def __init__(self, paths: Sequence[int], points: Sequence[int]) -> None:
        try:
            leading = broadcast_shapes(paths, points[:-2])
        except RuntimeError:
            raise ValueError(
                f"x has the shape {tuple(points)}, whose leading axes {tuple(points[:-2])} do not broadcast "
                f"against {tuple(paths)}; x must be (..., n, d)"
            ) from None
        self.shape, self.rank = torch.Size([*leading, points[-2]]), len(leading)
        self.path_dims = len(paths)
        self.paths, self.sets = self._padded(paths), self._padded(points[:-2])
        axes = range(self.rank)
        self.paired = [axis for axis in axes if self.sets[axis] != 1 and self.paths[axis] != 1]
        self.folded = [axis for axis in axes if self.sets[axis] != 1 and self.paths[axis] == 1]
        self.shared = [axis for axis in axes if self.sets[axis] == 1]
        self.size, self.others = self._count(self.paired), self._count(self.shared)
        self.width = self._count(self.folded) * points[-2]

    def flatten(self, data: Tensor, event_dims: int) -> Tensor:
        """Data `(..., n, *event)` of each point, in the order of the list."""
        event = data.shape[data.dim() - event_dims :]
        data = data.expand(*self.sets, self.shape[-1], *event)
        order = [*self.shared, *self.paired, *self.folded, *range(self.rank, data.dim())]
        return data.permute(order).reshape(self.size * self.width, *event)

    def restore(self, values: Tensor) -> Tensor:
        """Values on the list, as `shape`."""
        order = [*self.shared, *self.paired, *self.folded, self.rank]
        values = values.expand(self.others, -1).reshape([self.shape[axis] for axis in order])
        return values.permute(sorted(range(len(order)), key=order.__getitem__))

    def grouped(self, data: Tensor, event_dims: int) -> Tensor:
        """Data `(..., *event)` of each path, as `(others, size, *event)`. Either may be 1, if the data are shared."""
        leading, event = (
            self._padded(data.shape[: data.dim() - event_dims]),
            data.shape[data.dim() - event_dims :],
        )
        sizes, counts = list(leading), []
        for axes in (self.shared, self.paired):
            varies = any(leading[axis] != 1 for axis in axes)
            counts.append(self._count(axes) if varies else 1)
            for axis in axes if varies else ():
                sizes[axis] = self.paths[axis]
        order = [*self.shared, *self.paired, *self.folded, *range(self.rank, self.rank + event_dims)]
        return data.expand(*sizes, *event).permute(order).reshape(*counts, *event)

    def own(self, values: Tensor) -> Tensor:
        """Of values `(..., size * width)` that hold for all paths everywhere, those at each path's own points."""
        values = self.grouped(values, 1)
        if values.shape[1] == 1:
            return values[:, 0]
        return values.unflatten(2, (self.size, self.width)).diagonal(dim1=1, dim2=2).mT.flatten(1)

    def for_each_path(self, data: Tensor) -> Tensor:
        """Data `(..., m)` with all the paths' axes."""
        return data.expand(*self.paths[self.rank - self.path_dims :], -1)

    def rows(self, groups: slice) -> slice:
        """The part of the list at which some groups are read."""
        return slice(groups.start * self.width, groups.stop * self.width)

    def one_by_one(self, evaluate: Callable[[Callable[[Tensor], Tensor], slice], Tensor]) -> Tensor:
        """Values on the list, from `evaluate(pick, rows)` for each group.

        `pick` cuts a tensor that begins with all the paths' axes down to the group.
        """
        pieces = []
        for group in range(self.size):

            def pick(data: Tensor, place: int = group) -> Tensor:
                for axis in self.paired[::-1]:
                    place, index = divmod(place, self.paths[axis])
                    own = axis - self.rank + self.path_dims
                    data = data.narrow(own, index, 1) if data.shape[own] > 1 else data
                return data

            values = evaluate(pick, self.rows(slice(group, group + 1)))
            pieces.append(pick(values).reshape(self.others, self.width))
        return torch.cat(pieces, -1)

    def tiles(self, numbers: int, device: torch.device) -> Iterator[tuple[slice, slice]]:
        """Groups, and points of their blocks, in the order of the list and for so many numbers a point."""
        for groups in chunks(self.size, numbers * self.width, device):
            for points in chunks(self.width, numbers, device):
                yield groups, points

    def contract(self, weights: Tensor, table: Callable[[slice], Tensor]) -> Tensor:
        """Σⱼ weights[..., j] table[j, point] on the list. `table(rows)` is `(m, rows)`, the same for all paths."""
        weights, pieces = self.grouped(weights, 1).expand(-1, self.size, -1).transpose(0, 1), []
        for groups, points in self.tiles(weights.shape[-1], weights.device):
            whole = self.rows(groups)
            found = table(slice(whole.start + points.start, whole.stop - self.width + points.stop))
            blocks = found.unflatten(-1, (groups.stop - groups.start, -1)).transpose(0, 1)
            pieces.append((weights[groups].to(blocks.dtype) @ blocks).transpose(0, 1).flatten(1))
        return torch.cat(pieces, -1)

    def _padded(self, shape: Sequence[int]) -> list[int]:
        return [1] * (self.rank - len(shape)) + list(shape)

    def _count(self, axes: list[int]) -> int:
        return math.prod([self.shape[axis] for axis in axes])
