"""Reproducible fields for `torch.utils.data`."""

import itertools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed
from torch.utils.data import Dataset, IterableDataset, default_collate, get_worker_info

from torchrf._core.checks import as_count
from torchrf.data.items import Items
from torchrf.data.maps import warn_if_variance_differs
from torchrf.field import RandomField
from torchrf.io import stored

Transform = Callable[[Tensor], Any]


@stored("data/source", objects="_items _transform?", numbers="_return_params")
class _Source:
    """What a data set and a stream share: how an index becomes an item."""

    def __init__(
        self,
        field: RandomField,
        seed: int,
        transform: Transform | None,
        params: Mapping[str, Any] | None,
        return_params: bool,
    ) -> None:
        if transform is not None and not callable(transform):
            raise TypeError(f"transform must be a function of one field's values, got {transform!r}")
        if return_params and not params:
            raise ValueError("return_params=True needs params= that say which parameters to draw")
        self._items = Items(field, seed, params)
        warn_if_variance_differs(transform, self.field)
        self._transform, self._return_params = transform, bool(return_params)

    @property
    def field(self) -> RandomField:
        """The private copy of the field that is drawn from. Its `report` covers the drawn parameters."""
        return self._items.field

    @property
    def seed(self) -> int:
        """With an item's index, all that it depends on."""
        return self._items.seed

    def _each(self, indices: Sequence[int]) -> list[Any]:
        if not indices:
            return []
        params = self._items.parameters(indices)
        items = list(self._items.values(indices, params).unbind())
        if self._transform is not None:
            items = [self._transform(item) for item in items]
        if not self._return_params:
            return items
        dtype = self.field.domain.dtype
        return [
            (item, {name: value[row].to(dtype) for name, value in params.items()})
            for row, item in enumerate(items)
        ]

    def _stacked(self, indices: Sequence[int]) -> Any:
        if not indices:
            domain = self.field.domain
            return torch.empty(0, *self._items.shape, dtype=domain.dtype, device=domain.device)
        if self._transform is None and not self._return_params:
            return self._items.values(indices, self._items.parameters(indices))
        return default_collate(self._each(indices))

    def _one_by_one(self, indices: Iterator[int]) -> Iterator[Any]:
        # Growing batches spare a consumer of few items the wait for many.
        size = 1
        while batch := list(itertools.islice(indices, size)):
            yield from self._each(batch)
            size = min(4 * size, self._items.batch_size)


@stored("data/dataset", numbers="_size")
class FieldDataset(_Source, Dataset):
    """Fields on a Grid or a point set, drawn when asked for. Item i depends on `seed` and i alone.

    It is the same, to rounding, for any batch size, order, number of workers or ranks, and size of the data set.
    The field is taken as it is now: training it later changes no item.

    Args:
        field: A `RandomField` on a Grid or a point set.
        size: The number of items.
        seed: A whole number ≥ 0. Different seeds give independent items.
        transform: Applied to each item's values. It may return anything that a `DataLoader` can collate.
        params: Kernel parameters to draw per item, by name: a torch distribution, or a pair `(lowest, highest)`
            for a uniform one. The field is planned once more if its `ranges` do not cover them.
        return_params: Make each item a pair `(values, {name: value})`.

    Examples:
        >>> import torch, torchrf as rf
        >>> field = rf.RandomField(rf.MaternKernel(nu=1.5, lengthscale=0.1), rf.Grid((32, 32)))
        >>> data = rf.FieldDataset(field, size=10_000, seed=0)
        >>> batch = next(iter(torch.utils.data.DataLoader(data, batch_size=8)))
        >>> batch.shape, torch.allclose(batch[5], data[5], atol=1e-5)
        (torch.Size([8, 32, 32]), True)
    """

    def __init__(
        self,
        field: RandomField,
        size: int,
        seed: int = 0,
        *,
        transform: Transform | None = None,
        params: Mapping[str, Any] | None = None,
        return_params: bool = False,
    ) -> None:
        self._size = as_count(size, "size", 0)
        super().__init__(field, seed, transform, params, return_params)

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: Any) -> Any:
        """One item `(*kernel.batch_shape, *domain.shape)`, or a stacked batch for a slice or a list of indices."""
        if isinstance(index, slice):
            return self._stacked(range(self._size)[index])
        index = index.tolist() if isinstance(index, Tensor | np.ndarray) else index
        if isinstance(index, list | range):
            return self._stacked([self._position(one) for one in index])
        return self._each([self._position(index)])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[Any]:
        """Several items, drawn as one batch. A `DataLoader` calls this."""
        return self._each([self._position(index) for index in indices])

    def __iter__(self) -> Iterator[Any]:
        return self._one_by_one(iter(range(self._size)))

    def __repr__(self) -> str:
        return f"FieldDataset({self._size} fields of shape {tuple(self._items.shape)}, seed={self.seed})"

    def _position(self, index: Any) -> int:
        if isinstance(index, bool) or not hasattr(index, "__index__"):
            raise TypeError(f"index must be an integer, a slice or a list of integers, got {index!r}")
        position = operator.index(index)
        if not -self._size <= position < self._size:
            raise IndexError(f"index {position} is out of range for a data set of size {self._size}")
        return position % self._size


@stored("data/stream", numbers="_rank _world_size _batch_size? _start")
class FieldStream(_Source, IterableDataset):
    """The items of a `FieldDataset` without end, dealt out so that no rank or worker repeats another's.

    Batch b holds the items from `start + b * batch_size` on, and goes to rank `b % world_size`. Through
    `DataLoader(stream, batch_size=None)` a rank gets its batches in order, with any number of workers.
    Each new iteration begins at `start` again.

    Args:
        field: As for `FieldDataset`.
        seed: As for `FieldDataset`.
        batch_size: Yield stacked batches of this size. Default: single items.
        start: The first item. To resume, give the number that all ranks together have used.
        rank: This process's place. Default: that in `torch.distributed`, or 0 if it is not initialised.
        world_size: The number of processes. Default: that of `torch.distributed`, or 1.
        transform: As for `FieldDataset`.
        params: As for `FieldDataset`.
        return_params: As for `FieldDataset`.

    Examples:
        >>> import torchrf as rf
        >>> field = rf.RandomField(rf.MaternKernel(nu=1.5, lengthscale=0.1), rf.Grid(100))
        >>> next(iter(rf.FieldStream(field, seed=0, batch_size=16))).shape
        torch.Size([16, 100])
    """

    def __init__(
        self,
        field: RandomField,
        seed: int = 0,
        *,
        batch_size: int | None = None,
        start: int = 0,
        rank: int | None = None,
        world_size: int | None = None,
        transform: Transform | None = None,
        params: Mapping[str, Any] | None = None,
        return_params: bool = False,
    ) -> None:
        if (rank is None) != (world_size is None):
            raise ValueError("give both rank and world_size, or neither")
        if rank is None:
            # Read now, because a spawned worker has no process group.
            grouped = distributed.is_available() and distributed.is_initialized()
            rank, world_size = (distributed.get_rank(), distributed.get_world_size()) if grouped else (0, 1)
        self._rank, self._world_size = as_count(rank, "rank", 0), as_count(world_size, "world_size")
        if self._rank >= self._world_size:
            raise ValueError(f"rank must be below world_size={world_size}, got {rank}")
        self._batch_size = None if batch_size is None else as_count(batch_size, "batch_size")
        self._start = as_count(start, "start", 0)
        super().__init__(field, seed, transform, params, return_params)

    def __iter__(self) -> Iterator[Any]:
        info, size = get_worker_info(), self._batch_size or 1
        worker, workers = (0, 1) if info is None else (info.id, info.num_workers)
        first = self._start + size * (self._rank + self._world_size * worker)
        starts = itertools.count(first, size * self._world_size * workers)
        if self._batch_size is None:
            return self._one_by_one(starts)
        return (self._stacked(range(start, start + size)) for start in starts)

    def __repr__(self) -> str:
        return f"FieldStream(fields of shape {tuple(self._items.shape)}, seed={self.seed})"
