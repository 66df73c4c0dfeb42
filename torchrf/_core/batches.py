"""Broadcasting over the batch axes of paths and kernels."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """As in torch, whose own version imports SymPy at its first call, which takes longer than most draws."""
    result = [1] * max([0] + [len(shape) for shape in shapes])
    for shape in shapes:
        for axis, size in enumerate(shape, len(result) - len(shape)):
            if result[axis] == 1:
                result[axis] = size
            elif size != 1 and size != result[axis]:
                raise RuntimeError(f"the shapes {[tuple(shape) for shape in shapes]} do not broadcast")
    return torch.Size(result)


def combine(weights: Tensor, functions: Tensor) -> Tensor:
    """Σₖ weights[..., k] functions[..., k, :], broadcast, without copying the functions for each path."""
    if functions.dim() == 2:
        return weights @ functions
    return by_rows(lambda rows: rows @ functions, weights, functions.shape[:-2])


def by_rows(apply: Callable[[Tensor], Tensor], vectors: Tensor, batch_shape: torch.Size) -> Tensor:
    """Apply batched matrices to vectors, with all the vectors of one member as the rows of one matrix."""
    leading = broadcast_shapes(vectors.shape[:-1], batch_shape)
    members = leading[len(leading) - len(batch_shape) :]
    paths = math.prod(leading[: len(leading) - len(members)])
    rows = vectors.expand(*leading, -1).reshape(paths, *members, vectors.shape[-1]).movedim(0, -2)
    result = apply(rows).movedim(-2, 0)
    return result.reshape(*leading, result.shape[-1])
