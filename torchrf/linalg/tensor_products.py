"""Sums over products of one function from each axis."""

from collections.abc import Sequence

from torch import Tensor


def along(tensor: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply each of the last axes by its own matrix `(new size, old size)`, the most shrinking one first."""
    dim = len(matrices)
    growth = sorted([(matrix.shape[0] / matrix.shape[1], axis) for axis, matrix in enumerate(matrices)])
    for _, axis in growth:
        matrix, position = matrices[axis], tensor.dim() - dim + axis
        if axis == dim - 1:
            tensor = tensor @ matrix.T
        else:
            tensor = (matrix @ tensor.flatten(position + 1)).unflatten(-1, tensor.shape[position + 1 :])
    return tensor


def outer(vectors: Sequence[Tensor]) -> Tensor:
    """The tensor product of one vector per axis."""
    product = vectors[0]
    for vector in vectors[1:]:
        product = product[..., None] * vector
    return product


def contract(weights: Tensor, tables: Sequence[Tensor]) -> Tensor:
    """Σₖ weights[..., k₁, …, k_d] Πₐ tables[a][kₐ, i], of shape `(..., n)`."""
    total = weights @ tables[-1].to(weights.dtype)
    for table in tables[-2::-1]:
        total = (total * table.to(weights.dtype)).sum(-2)
    return total
