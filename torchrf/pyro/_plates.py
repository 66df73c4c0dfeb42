"""Where Pyro's plates meet the leading axes of a path."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from pyro.poutine.messenger import Messenger
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.runtime import _PYRO_STACK, get_plates
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf.field import Path
from torchrf.io import stored
from torchrf.operators import Operator

# The plates that Pyro itself puts round a model.
_PREDICTIVE = "_num_predictive_samples"
VECTORIZING = ("num_particles_vectorized", _PREDICTIVE)


def _open_plates() -> dict[int, Any]:
    """The plates that are open, by axis. `get_plates` misses those behind a `poutine.block`, which sites may pass."""
    plates = [handler for handler in _PYRO_STACK if isinstance(handler, PlateMessenger)]
    return {plate.dim: plate for plate in plates if plate.dim is not None}


@dataclass
class Placement:
    """How a random function's values lie among the plates, in one run of a model.

    Attributes:
        name: Its site.
        plates: The names of the plates round it that have several members.
        free: How many axes are left for plates to the right of those.
        missing: How many axes its paths lack after the first, as `Predictive(parallel=True)` pads z with too few.
        kept_free_axes: Whether any values were returned with the free axes still empty.
        points_on_free_axes: The numbers of points in the values that were not.
    """

    name: str
    plates: set[str]
    free: int
    missing: int
    kept_free_axes: bool = False
    points_on_free_axes: set[int] = field(default_factory=set)


class Plates(Messenger):
    """The plates round one call of `sample`. As a handler, it learns what the others make of the site.

    Attributes:
        members: The field's batch shape, which the site holds as part of one event; empty if the plates
            themselves run over the batch.
        names: The names of the sites that it has seen, as the other handlers left them. The last is z's, and
            any before it are those of a reparametrisation.
        frames: The plates that z's site reached, by axis.
    """

    def __init__(self, batch_shape: torch.Size) -> None:
        frames = get_plates() if batch_shape else ()
        own = {frame.dim: frame.size for frame in frames if frame.name not in VECTORIZING}
        covered = all(own.get(axis) == n for axis, n in enumerate(batch_shape, -len(batch_shape)))
        self.batch_shape, self.members = batch_shape, torch.Size() if covered else batch_shape
        self.names: list[str] = []
        self.frames: dict[int, Any] = {}

    def _pyro_post_sample(self, msg: Any) -> None:
        self.names.append(msg["name"])
        self.frames = {frame.dim: frame for frame in msg["cond_indep_stack"] if frame.dim is not None}

    @property
    def depth(self) -> int:
        """How many axes the plates take."""
        return -min(self.frames, default=0)

    def _missing(self, z: Tensor) -> int:
        leading = z.dim() - 1 - len(self.members)
        if leading < 1 or not self.frames or self.frames[-self.depth].name != _PREDICTIVE:
            return 0
        return max(self.depth - leading, 0) if z.shape[0] == self.frames[-self.depth].size else 0

    def site(self, joint: TorchDistribution) -> TorchDistribution:
        """The law of one member's coefficients, as that of the whole batch."""
        if not self.members:
            return joint
        count = len(self.members)
        return joint.expand(broadcast_shapes(joint.batch_shape, self.members)).to_event(count)

    def beside(self, z: Tensor, value: Tensor) -> Tensor:
        """A scalar site's value, aligned with z, which `Predictive(parallel=True)` pads with fewer axes."""
        missing = self._missing(z)
        if missing and value.dim() == self.depth:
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

    def placement(self, z: Tensor) -> Placement:
        """That of the paths with these coefficients, before any has been called."""
        # Even if z's site is hidden from a plate, the parameters can carry its axis.
        plates = _open_plates()
        names = {plate.name for plate in plates.values() if plate.subsample_size != 1}
        if self.batch_shape:
            return Placement(self.names[-1], names, 0, 0)
        return Placement(self.names[-1], names, -1 - max(plates, default=-1), self._missing(z))


def in_plates(path: Path, placement: Placement) -> Path:
    """The paths, ready to be called in plates to the right of their own."""
    return _PlatedPath(path, placement) if placement.free or placement.missing else path


@stored("pyro/plated_path", caches="_placement")
class _PlatedPath(Path):
    """Paths whose last axes only keep room for plates further right.

    Values of shape `(particles, 1, n)` would put the particles on the wrong axis of a plate over the n points,
    and Pyro would count the data once for every particle. So in such a plate the points take the free axis.
    """

    # A placement belongs to one run of a model, so saved paths have none.
    _placement: Placement | None = None

    def __init__(self, path: Path, placement: Placement) -> None:
        vars(self).update(vars(path))
        self._placement = placement

    def forward(self, x: Any, op: Operator | None = None) -> Tensor:
        return self._in_plates(super().forward(x, op))

    def values(self) -> Tensor:
        return self._in_plates(super().values())

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_placement"}

    def _in_plates(self, values: Tensor) -> Tensor:
        shape, placement = self.shape, self._placement
        if placement is None or not shape or values.shape[: len(shape)] != shape:
            return values
        points, padded = list(values.shape[len(shape) :]), [shape[0], *[1] * placement.missing, *shape[1:]]
        if not placement.free:
            return values.reshape(*padded, *points)
        sizes = {axis: plate.subsample_size for axis, plate in _open_plates().items()}
        for count in range(min(placement.free, len(points)), 0, -1):
            fits = [sizes.get(axis) for axis in range(-count, 0)] == points[:count]
            if fits and all(n == 1 for n in padded[-count:]):
                placement.points_on_free_axes.add(int(points[0]))
                return values.reshape(*padded[:-count], *points)
        if placement.missing:
            placement.points_on_free_axes.add(int(points[0]))
        else:
            placement.kept_free_axes = True
        return values
