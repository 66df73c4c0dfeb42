"""Trainable tensors as one vector, in coordinates that do not depend on the data's units."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

# A constraint's inverse is infinite on the bound itself.
_MARGIN = 1e-7
# A matrix's columns are at angles of at least about e⁻¹².
_MOST_SLANT = 12.0


class Unknown:
    """One trainable tensor. Its coordinates are its natural values, or their logarithms if it is a scale.

    Attributes:
        allowed: The constraint's bounds, in coordinates.
        reach: How far below and above its typical value a logarithm is searched.
        step: From natural values to a moderate change of the coordinates.
        canonical: From natural values to those that are searched, where several give the same model.
        is_root: Whether it is a square triangular matrix, searched by the lengths and the slants of its columns.
        power: An amplitude is multiplied by this power of the factor by which the kernel is to grow.
    """

    def __init__(self, name: str, tensor: Tensor, constraint: Any, logarithmic: bool) -> None:
        self.name, self.tensor, self.constraint, self.logarithmic = name, tensor, constraint, logarithmic
        ends = (-math.inf, math.inf) if constraint is None else tuple(constraint)
        low, high = (torch.as_tensor(end, device=tensor.device).to(tensor).expand_as(tensor) for end in ends)
        if logarithmic:
            self.allowed = low.clamp_min(0).log() + _MARGIN, high.log() - _MARGIN
        else:
            margin = _MARGIN * (high - low).nan_to_num(posinf=_MARGIN)
            self.allowed = low + margin, high - margin
        self.reach = (40.0, 40.0)
        self.step: Callable[[Tensor], Tensor] = torch.ones_like if logarithmic else _own_size
        self.canonical: Callable[[Tensor], Tensor] = torch.clone
        self.is_root, self.power = False, 1.0

    def ignore_rotation(self) -> None:
        """Search this matrix among the upper triangular ones, as it matters only for the lengths that it gives.

        Many data fix a variance times a power of the scale far better than either. In the matrix's entries that is a
        curved valley, which takes dozens of steps; in the logarithms of its columns' lengths it is straight.
        """
        self.canonical, self.is_root = _triangular, self.tensor.shape[-2] == self.tensor.shape[-1]
        high = torch.full_like(self.tensor, math.inf).triu()
        if self.is_root:
            high = torch.where(torch.ones_like(high).triu(1) > 0, _MOST_SLANT, high)
            self.logarithmic, self.reach, self.step = True, (16.0, 16.0), torch.ones_like
        self.allowed = 0 - high, high

    @property
    def value(self) -> Tensor:
        """The natural values, as a copy."""
        raw = self.tensor.detach().clone()
        return raw if self.constraint is None else self.constraint.transform(raw)

    def set(self, value: Tensor | float) -> None:
        """Take the allowed values that are nearest to these natural ones, unless they are not finite."""
        value = self.canonical(torch.as_tensor(value, dtype=self.tensor.dtype, device=self.tensor.device))
        raw = self.raw(self.coordinates(value))
        with torch.no_grad():
            self.tensor.copy_(torch.where(raw.isfinite(), raw, self.tensor))

    def coordinates(self, value: Tensor) -> Tensor:
        if self.is_root:
            value = _triangular(value)
            slants = (value / value.diagonal(0, -2, -1)[..., None, :]).nan_to_num().asinh().triu(1)
            return (slants + value.norm(dim=-2).log().diag_embed()).clamp(*self.allowed)
        return (value.clamp_min(0).log() if self.logarithmic else value).clamp(*self.allowed)

    def natural(self, coordinates: Tensor) -> Tensor:
        if self.is_root:
            lengths = coordinates.diagonal(0, -2, -1).exp()
            columns = coordinates.triu(1).sinh() + torch.ones_like(lengths).diag_embed()
            return columns * (lengths / columns.norm(dim=-2))[..., None, :]
        return coordinates.exp() if self.logarithmic else coordinates

    def raw(self, coordinates: Tensor) -> Tensor:
        value = self.natural(coordinates)
        return value if self.constraint is None else self.constraint.inverse_transform(value)


def _triangular(matrix: Tensor) -> Tensor:
    """The upper triangular matrix that gives the same lengths, with no negative number on its diagonal."""
    upper = torch.linalg.qr(matrix, mode="complete").R
    signs = torch.where(upper.diagonal(0, -2, -1) < 0, -1, 1)
    upper[..., : signs.shape[-1], :] *= signs[..., None]
    return upper


def _own_size(value: Tensor) -> Tensor:
    return value.abs().clamp_min(1)


def unknowns_of(model: torch.nn.Module) -> list[Unknown]:
    """The trainable parameters, each once. Those of `model.kernel` that must be positive are logarithmic."""
    found = []
    for path, tensor in model.named_parameters():
        if tensor.requires_grad and tensor.numel():
            owner, _, attribute = path.rpartition(".")
            constraint: Any = model.get_submodule(owner)._modules.get(f"{attribute}_constraint")
            positive = constraint is not None and bool((constraint.lower_bound >= 0).all())
            name = f"{owner}.{attribute.removeprefix('raw_')}"
            found.append(Unknown(name, tensor, constraint, positive and name.startswith("kernel.")))
    return found


class Parameters:
    """The search space of some unknowns, about the values that they have now.

    Args:
        unknowns: What is searched.
        whitening: A matrix W that maps the vector's last entries u to the coordinates typical + W u of the last
            unknowns, which must be unbounded. It takes out their correlation.
    """

    def __init__(self, unknowns: Sequence[Unknown], whitening: np.ndarray | None = None) -> None:
        self.unknowns = list(unknowns)
        self.sizes = [item.tensor.numel() for item in unknowns]
        self.whitening = np.eye(0) if whitening is None else whitening
        self.tail = slice(sum(self.sizes) - len(self.whitening), None)
        self.typical = _joined([item.coordinates(item.value) for item in unknowns])
        self.origin = self.typical[self.tail].copy()
        self.typical[self.tail] = 0
        self.logarithmic = np.repeat([item.logarithmic for item in unknowns], self.sizes).astype(bool)
        self.names = np.repeat([item.name for item in unknowns], self.sizes)
        below, above = (np.repeat([item.reach[side] for item in unknowns], self.sizes) for side in (0, 1))
        self.least, self.most = (_joined([item.allowed[side] for item in unknowns]) for side in (0, 1))
        self.low = np.maximum(self.least, np.where(self.logarithmic, self.typical - below, -np.inf))
        self.high = np.minimum(self.most, np.where(self.logarithmic, self.typical + above, np.inf))

    def read(self) -> np.ndarray:
        """The point of the space that is nearest to the tensors' values."""
        point = _joined([item.coordinates(item.value) for item in self.unknowns])
        point[self.tail] = np.linalg.solve(self.whitening, point[self.tail] - self.origin)
        return np.clip(point, self.low, self.high)

    def write(self, point: np.ndarray) -> None:
        with torch.no_grad():
            for item, piece in self._pieces(point):
                item.tensor.copy_(item.raw(piece))

    def gradient(self, value: Tensor, point: np.ndarray) -> np.ndarray:
        """The gradient at `point`, which was written last, of a value computed from the tensors."""
        if not (value.requires_grad and self.unknowns):
            return np.zeros_like(point)
        slopes = torch.autograd.grad(value, [item.tensor for item in self.unknowns], materialize_grads=True)
        pieces = [piece.requires_grad_() for _, piece in self._pieces(point)]
        raws = [item.raw(piece) for item, piece in zip(self.unknowns, pieces, strict=True)]
        gradient = _joined(torch.autograd.grad(raws, pieces, slopes))
        gradient[self.tail] = gradient[self.tail] @ self.whitening
        return gradient

    def steps(self, point: np.ndarray) -> np.ndarray:
        steps = _joined([item.step(item.natural(at)).expand_as(at) for item, at in self._pieces(point)])
        steps[self.tail] = 1
        return steps

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """How much each natural value changes with a step along each coordinate."""
        blocks = [
            torch.autograd.functional.jacobian(item.natural, at).reshape(at.numel(), -1).cpu().numpy()
            for item, at in self._pieces(point)
        ]
        matrix = scipy.linalg.block_diag(*blocks) * self.steps(point)
        matrix[self.tail, self.tail] = self.whitening
        return matrix

    def _pieces(self, point: np.ndarray) -> list[tuple[Unknown, Tensor]]:
        point = point.copy()
        point[self.tail] = self.origin + self.whitening @ point[self.tail]
        pieces = np.split(point, np.cumsum(self.sizes))[:-1]
        return [
            (item, item.tensor.new_tensor(piece).view_as(item.tensor))
            for item, piece in zip(self.unknowns, pieces, strict=True)
        ]


def _joined(tensors: Sequence[Tensor]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *[item.detach().cpu().numpy().ravel() for item in tensors]])
