"""Exact means for data on some nodes of a lattice, such as an image with gaps.

A mean must be right to first order in the kriging weights, and a variance only to second. So it is the mean that makes
a tile's conditioning set large: across a wide gap, under a kernel of several scales, past any bound. On a lattice a
stationary kernel's matrix multiplies by FFT, and conjugate gradients give the mean from all the data in less time.
"""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrf._core.caching import lasting
from torchrf._core.recompute import recomputed
from torchrf._core.trees import detached, same_values
from torchrf.conditioning.solvers.iterative import IterativeSystem, precondition
from torchrf.conditioning.solvers.system import Coefficients, Contrasts, System
from torchrf.covariance import Covariance
from torchrf.covariance.nugget import split_nugget
from torchrf.domains import Grid
from torchrf.errors import ToleranceError
from torchrf.matrices import KernelMatrix
from torchrf.matrices.circulant import Embedding
from torchrf.matrices.far_field import nugget_sums
from torchrf.operators import Functionals

# The most nodes of a lattice for each point on it.
_SPARSEST = 12
# How far from its node a point may lie, in cells. Up to this smoothness, which magnifies it little, that covers map
# coordinates in float32.
_SLACK, _ROUGH_SLACK, _ROUGH = 1e-9, 1e-3, 2.5
# Products are cheap, so the preconditioner is small; and the relative residual to reach, within so many steps.
_NEIGHBORS, _RESIDUAL, _MOST_STEPS = 72, 1e-8, 400
# What a datum takes, with its row of the preconditioner; and a cell of the padded lattice.
_BYTES, _CELL_BYTES = 1500, 80
# Off the lattice, the most entries of the kernel that are summed.
_MOST_ENTRIES = 2**28


class Lattice(NamedTuple):
    """A Grid, the node of each of some points, and the furthest that one lies from its node, in cells."""

    grid: Grid
    nodes: Tensor
    offset: float


class GriddedMeans:
    """Solves with all the data of one problem. Its `lattice` is None where it cannot."""

    def __init__(self, contrasts: Contrasts, memory_limit: float) -> None:
        covariance, points = contrasts.covariance, contrasts.observed.points.detach()
        slack = _ROUGH_SLACK if covariance.smoothness <= _ROUGH else _SLACK
        serves = covariance.stationary and len(contrasts) and _BYTES * len(points) <= memory_limit
        serves = serves and not covariance.outputs
        self.most_nodes = memory_limit / _CELL_BYTES / 2 ** points.shape[1]
        self.lattice = lattice_of(points, slack, self.most_nodes) if serves else None
        if self.lattice is not None and len(self.lattice.nodes.unique()) < len(points):
            self.lattice = None
        self.system: IterativeSystem | None = None
        self.last: tuple[Tensor, Tensor] | None = None

    def coefficients(self, contrasts: Contrasts, data: Tensor) -> Coefficients | None:
        """The function that fits the data, with gradients to them and to the contrasts."""
        if self.lattice is None:
            return None
        with lasting():
            if self.system is None:
                fixed, (grid, nodes, _) = detached(contrasts), self.lattice
                self.system = IterativeSystem(fixed, precondition(fixed, _NEIGHBORS), _RESIDUAL, 0.0)
                self.system.most_steps = _MOST_STEPS
                self.system.embedding = Embedding(grid, nodes[contrasts.partition.free])
            if self.last is None or not same_values(self.last[0], data):
                try:
                    self.last = detached(data), self.system.solve_contrasts(detached(data))
                except ToleranceError:
                    self.lattice = self.system = None
                    return None
        system = copy.copy(self.system)
        system.contrasts = contrasts
        return system.coefficients(data, recomputed(System.solve_contrasts, system, data, value=self.last[1]))

    def means(
        self, contrasts: Contrasts, covariance: Covariance, data: Tensor, at: Functionals, design: Tensor
    ) -> Tensor | None:
        """Those of a field with this covariance, `(..., t)`; None unless the targets are on the lattice, or few."""
        sources, shared = contrasts.observed.points, None
        if sources.requires_grad:
            return None
        if self.lattice is not None and at.is_values and not at.points.requires_grad:
            # A target counts as on a node only if it is about as near as the data are.
            shared = lattice_of(
                torch.cat([sources, at.points]), _SLACK + 3 * self.lattice.offset, self.most_nodes
            )
        if shared is None and len(at) * len(sources) > _MOST_ENTRIES:
            return None
        if (function := self.coefficients(contrasts, data)) is None:
            return None
        drift = function.drift @ design.mT
        if shared is None or len(at) < 64:
            return drift + KernelMatrix(covariance, at, contrasts.observed, lazy=True).apply(function.kernel)
        continuous, nugget = split_nugget(covariance, sources.shape[1])
        embedding = Embedding(shared.grid, shared.nodes[: len(sources)])
        everywhere = embedding.convolve(embedding.spectrum(continuous), function.kernel)
        means = drift + everywhere[..., shared.nodes[len(sources) :]]
        return means if nugget is None else means + nugget_sums(nugget, at.points, sources, function.kernel)


def lattice_of(points: Tensor, slack: float, most_nodes: float = np.inf) -> Lattice | None:
    """One with all these points on it, within `slack` cells, if there is a small one."""
    shape, upper, offset, nodes = [], [], 0.0, np.zeros(len(points), dtype=np.int64)
    for along in points.cpu().numpy().T:
        levels = np.unique(along)
        gaps, extent = np.diff(levels), levels[-1] - levels[0]
        # Copies of one coordinate can differ by their rounding.
        gaps = gaps[gaps > 2 * slack * np.sort(gaps)[-2:].min(initial=np.inf)]
        steps = np.rint(gaps / gaps.min(initial=np.inf)).sum()
        shape.append(int(min(steps, 2**40)) + 1 + (not steps))
        if np.prod(shape, dtype=float) > min(_SPARSEST * len(points), most_nodes):
            return None
        places = (along - levels[0]) * steps / (extent or 1.0)
        offset = max(offset, np.abs(places - np.rint(places)).max())
        if offset > slack:
            return None
        nodes = nodes * shape[-1] + np.rint(places).astype(np.int64)
        upper.append(extent or 1.0)
    grid = Grid(shape, 0.0, upper, dtype=torch.float64, device=points.device)
    return Lattice(grid, torch.as_tensor(nodes, device=points.device), offset)
