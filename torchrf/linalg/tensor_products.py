"""Sums over products of one function from each axis.

The last `dim` axes of a tensor hold one index for each factor. A table or a matrix may have batch axes, which
broadcast against the axes before those.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


def along_axis(tensor: Tensor, matrix: Tensor, axis: int, dim: int) -> Tensor:
    """Multiply one of the last `dim` axes, counted from the end, by a matrix `(*batch, new size, old size)`."""
    if matrix.dim() > 2:
        product = torch.einsum("...j,...ij->...i", tensor.movedim(axis, -1), _spread(matrix, dim - 1))
        return product.movedim(-1, axis)
    if axis == -1:
        return tensor @ matrix.T
    return (matrix @ tensor.flatten(axis + 1)).unflatten(-1, tensor.shape[axis + 1 :])


def along(tensor: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply each of the last axes by its own matrix, the most shrinking one first."""
    dim = len(matrices)
    growth = sorted([(matrix.shape[-2] / matrix.shape[-1], axis) for axis, matrix in enumerate(matrices)])
    for _, axis in growth:
        tensor = along_axis(tensor, matrices[axis], axis - dim, dim)
    return tensor


def outer(vectors: Sequence[Tensor]) -> Tensor:
    """The tensor product of one vector per axis."""
    product = vectors[0]
    for vector in vectors[1:]:
        product = product[..., None] * vector
    return product


def contract(weights: Tensor, tables: Sequence[Tensor]) -> Tensor:
    """Σₖ weights[..., k₁, …, k_d] Πₐ tables[a][..., kₐ, i], of shape `(..., n)`."""
    total = along_axis(weights, tables[-1].to(weights.dtype).mT, -1, len(tables))
    for axis in range(len(tables) - 2, -1, -1):
        total = (total * _spread(tables[axis].to(weights.dtype), axis)).sum(-2)
    return total


def _spread(matrix: Tensor, count: int) -> Tensor:
    """A matrix with that many axes of size 1 after its batch axes."""
    return matrix.reshape(*matrix.shape[:-2], *[1] * count, *matrix.shape[-2:])
