"""Finding points among finitely many, for a nugget.

A nugget tells apart points that differ in the last digit, but a user's points are rounded on their way: cast between
float32 and float64, or computed by another formula than a Grid's nodes. So a point that is no site stands for one if
the two differ by a few roundings of float64, or, where either came as float32, if they are equal in float32.
"""

import math

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf.covariance.functional_lists import distinct
from torchrf.covariance.pairs import total
from torchrf.domains import Domain, FiniteDomain, Grid
from torchrf.errors import warn_accuracy
from torchrf.io import stored

# How many roundings another formula for a point may be off by, and for a Grid's node the most of a cell.
_ROUNDINGS, _OF_A_CELL = 4, 1e-3


@stored("covariance/sites", objects="grid?", tensors="points keys place", numbers="single most_ties")
class Sites:
    """Distinct points by number: first a Grid's nodes, if there is one, then scattered points.

    Args:
        points: `(n, d)`, with or without repeats.
        grid: Its nodes are sites too.
        single: Whether the sites were given in float32, if the points' dtype does not show it.

    Attributes:
        points: The distinct scattered points, in the order of their `keys`.
        place: Where each given point is among those.
    """

    def __init__(self, points: Tensor, grid: Grid | None = None, single: bool = False) -> None:
        self.grid, self.single = grid, single or points.dtype == torch.float32
        points = points.detach().to(precise_dtype(points.device))
        self.keys, order = _keys(points).sort()
        if bool(self.keys.diff().all()):
            self.points, self.most_ties = points[order], 1
            self.place = torch.empty_like(order).index_copy_(
                0, order, torch.arange(len(order), device=order.device)
            )
        else:
            table, self.place = distinct(torch.cat([_keys(points)[:, None], points], 1))
            self.keys, self.points = table[:, 0].contiguous(), table[:, 1:]
            self.most_ties = int(self.keys.unique_consecutive(return_counts=True)[1].max())

    @classmethod
    def of(cls, domain: Domain, others: Tensor | None = None) -> "Sites":
        """The points of a finite domain, in `place` before any others."""
        assert isinstance(domain, FiniteDomain)
        none, single = domain.lower[None][:0], is_single(domain)
        others = none if others is None else others
        if not isinstance(domain, Grid):
            return cls(torch.cat([domain.exact_points, others]), None, single)
        number, nodes = cls(none, domain).find(others)
        return cls(others[(number < 0) | (nodes != others).any(1)], domain, single)

    @property
    def nodes(self) -> int:
        return 0 if self.grid is None else self.grid.size

    def __len__(self) -> int:
        return self.nodes + self.points.shape[0]

    def find(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For points `(n, d)`: the number of the site that each stands for, or −1; and the points, moved onto those.

        A point that could stand for several gets −2.
        """
        single = self.single or x.dtype == torch.float32
        x = x.to(self.points.dtype)
        given = x.detach()
        number, site = torch.full_like(given[:, 0], -1, dtype=torch.long), given
        if self.grid is not None:
            number, site = self._among_nodes(self.grid, given, single)
        if self.points.shape[0]:
            row, point = self._among_points(given, single)
            taken = (number < 0) | ((row >= 0) & (point == given).all(1))
            number = torch.where(taken, torch.where(row < 0, row, row + self.nodes), number)
            site = torch.where(taken[:, None], point, site)
        return number, torch.where(number[:, None] < 0, x, site + (x - given))

    def holds(self, x: Tensor) -> bool:
        """Whether all these points are sites, exactly."""
        number, points = self.find(x)
        return bool((number >= 0).all() & (points == x).all())

    def placed(self, x: Tensor) -> Tensor:
        """The points, moved onto the sites that they stand for; with a warning where that is in doubt."""
        number, points = self.find(x)
        if doubtful := int((number == -2).sum()):
            warn_accuracy(
                f"{doubtful} points each equal several others up to rounding, so it is unknown whose nugget they "
                "share, and they get one of their own; give the data and the points in float64"
            )
        return points

    def _among_nodes(self, grid: Grid, x: Tensor, single: bool) -> tuple[Tensor, Tensor]:
        numbers, columns, found = [], [], []
        epsilon = torch.finfo(torch.float32 if single else x.dtype).eps
        for axis, (count, (low, high), step) in enumerate(
            zip(grid.shape, grid.bounds, grid.spacing, strict=True)
        ):
            given = x[:, axis]
            index = ((given - low) / step).round()
            if grid.periodic:
                node, index = index * step + low, index.remainder(count)
            else:
                index = index.clamp(0, count - 1)
                node = (index * step + low).clamp(max=high)
            slack = min(_ROUNDINGS * epsilon * max(abs(low), abs(high)), _OF_A_CELL * step)
            close = (node - given).abs() <= slack
            if single and epsilon * max(abs(low), abs(high)) < step:
                close = close | (node.float() == given.float())
            numbers.append(index.long() * math.prod(grid.shape[axis + 1 :]))
            columns.append(node)
            found.append(close)
        return torch.where(torch.stack(found).all(0), total(numbers), -1), torch.stack(columns, 1)

    def _among_points(self, x: Tensor, single: bool) -> tuple[Tensor, Tensor]:
        keys, last = _keys(x), self.points.shape[0] - 1
        row = torch.searchsorted(self.keys, keys)
        alone: Tensor | bool = True
        if self.most_ties > 1:
            end = torch.searchsorted(self.keys, keys, right=True)
            alone, high = end - row == 1, end - 1
            # Points of one key are in lexicographic order, and are bisected.
            for _ in range((self.most_ties - 1).bit_length()):
                middle = (row + high) // 2
                gaps = x - self.points[middle.clamp(0, last)]
                beyond = (gaps.gather(1, (gaps != 0).int().argmax(1, keepdim=True))[:, 0] > 0) & (row < high)
                row, high = torch.where(beyond, middle + 1, row), torch.where(beyond, high, middle)
        site = self.points[row.clamp(max=last)]
        if single:
            close = site.float() == x.float()
        else:
            close = (site - x).abs() <= _ROUNDINGS * torch.finfo(x.dtype).eps * x.abs()
        number = torch.where(close.all(1), torch.where((site == x).all(1) | alone, row, -2), -1)
        return torch.where(row > last, -1, number), site


def is_single(domain: Domain) -> bool:
    """Whether a finite domain gives its points in float32."""
    assert isinstance(domain, FiniteDomain)
    return domain.take(torch.zeros(1, dtype=torch.long, device=domain.device)).dtype == torch.float32


def _keys(points: Tensor) -> Tensor:
    """One number for each point, the same for points that are equal in float32, and seldom for others."""
    # Weights of few digits make each product exact, so that every device finds the same sum.
    weights = [round(2**24 * (2 + math.sin(axis**2))) / 2**24 for axis in range(points.shape[1])]
    return total([weight * points[:, axis].float().to(points.dtype) for axis, weight in enumerate(weights)])
