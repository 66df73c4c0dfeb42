"""Where Pyro's plates meet the leading axes of a path."""

import math
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from pyro.poutine.runtime import get_plates
from torch import Tensor

from torchrf._tensors import broadcast_shapes
from torchrf.operators import Operator
from torchrf.path import Path

# The plates that Pyro itself puts round a model.
_VECTORIZING = ("num_particles_vectorized", "_num_predictive_samples")


def _plate_sizes(skipped: tuple[str, ...] = ()) -> dict[int, int]:
    """The size of each plate that is open, by its axis."""
    return {
        frame.dim: frame.size for frame in get_plates() if frame.dim is not None and frame.name not in skipped
    }


class Plates:
    """The plates round one call of `sample`.

    Attributes:
        depth: How many axes they take.
        members: The field's batch shape, which the site holds as part of one event; empty if the plates
            themselves run over the batch.
    """

    def __init__(self, batch_shape: torch.Size) -> None:
        self.sizes = _plate_sizes()
        self.depth = -min(self.sizes, default=0)
        own = _plate_sizes(_VECTORIZING) if batch_shape else {}
        covered = all(own.get(axis) == n for axis, n in enumerate(batch_shape, -len(batch_shape)))
        self.batch_shape, self.members = batch_shape, torch.Size() if covered else batch_shape

    def site(self, joint: TorchDistribution) -> TorchDistribution:
        """The law of one member's coefficients, as that of the whole batch."""
        if not self.members:
            return joint
        count = len(self.members)
        return joint.expand(broadcast_shapes(joint.batch_shape, self.members)).to_event(count)

    def beside(self, z: Tensor, value: Tensor) -> Tensor:
        """A scalar site's value, aligned with z, which `Predictive(parallel=True)` pads with fewer axes."""
        missing = self.depth - (z.dim() - 1 - len(self.members))
        if missing > 0 and z.dim() > 1 and value.dim() == self.depth:
            return value.flatten(0, missing) if math.prod(value.shape[1 : 1 + missing]) == 1 else value
        return value

    def laid_out(self, z: Tensor, value: Tensor, batch: torch.Size, event: torch.Size) -> Tensor:
        """A registered prior's draw as `(*z.shape[:-1], *event)`, where `batch` is its own part of the members."""
        leading, trailing = z.shape[: z.dim() - 1 - len(self.members)], (*batch, *event)
        if value.numel() != math.prod(leading) * math.prod(trailing):
            # A site that was conditioned or replayed need not fill the plates.
            own = len(batch) + sum(n > 1 for n in event)
            leading = value.shape[: max(value.dim() - own, 0)]
        return value.reshape((*leading, *[1] * (len(self.members) - len(batch)), *trailing))

    def fitted(self, path: Path) -> Path:
        """The paths, ready to be called in plates to the right of these."""
        free = 0 if self.batch_shape else -1 - max(self.sizes, default=-1)
        return _PlatedPath(path, free) if free else path


class _PlatedPath(Path):
    """Paths whose last `free` axes only keep room for plates further right.

    Values of shape `(particles, 1, n)` would put the particles on the wrong axis of a plate over the n points,
    and Pyro would count the data once for every particle. So in such a plate the points take the free axis.
    """

    def __init__(self, path: Path, free: int) -> None:
        vars(self).update(vars(path))
        self._free = free

    def forward(self, x: Any, op: Operator | None = None) -> Tensor:
        return self._in_plates(super().forward(x, op))

    def values(self) -> Tensor:
        return self._in_plates(super().values())

    def _in_plates(self, values: Tensor) -> Tensor:
        shape, sizes = self.shape, _plate_sizes()
        if values.shape[: len(shape)] != shape:
            return values
        points = list(values.shape[len(shape) :])
        for count in range(min(self._free, len(points)), 0, -1):
            if [sizes.get(axis) for axis in range(-count, 0)] == points[:count]:
                kept = list(shape)
                while len(kept) > max(len(shape) - count, 1) and kept[-1] == 1:
                    kept.pop()
                return values.reshape(*kept, *points)
        return values
