"""The recurrence of conjugate gradients, on which every Krylov routine here is built.

A solve sums its steps. Its normalised residuals are Lanczos' vectors, and its step lengths give Lanczos' tridiagonal
matrix. Its residuals also serve every shifted matrix A + s I, and its directions are the axes of a Gibbs sweep.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrf._core.devices import precise_device
from torchrf._core.execution import concrete
from torchrf.errors import ToleranceError
from torchrf.linalg.matvec import Matvec, dot, largest, ratio


class Step(NamedTuple):
    """One step for every column. Vectors are `(..., n, k)` and scalars `(..., 1, k)`.

    `energy` is rᵀM r under the preconditioner M, `square` is rᵀr, and `curvature` is pᵀA p for the direction p.
    """

    residual: Tensor
    energy: Tensor
    direction: Tensor
    image: Tensor
    curvature: Tensor
    live: Tensor
    next_residual: Tensor
    next_energy: Tensor
    next_square: Tensor
    next_live: Tensor

    @property
    def length(self) -> Tensor:
        """The step along `direction`; zero once the column has converged."""
        return ratio(self.energy, self.curvature, self.live)

    @property
    def decay(self) -> Tensor:
        """The factor by which the step changes the energy."""
        return ratio(self.next_energy, self.energy, self.live)

    def normalized(self, vectors: Tensor, square: Tensor) -> Tensor:
        """`vectors / √square` in the live columns, zero in the others."""
        return vectors * (torch.where(self.live, square, 1).rsqrt() * self.live)


def conjugate_steps(
    matvec: Matvec, start: Tensor, floor: Tensor, smooth: Matvec | None = None, reorthogonalize: bool = False
) -> Iterator[Step]:
    """Steps on A x = start without end, preconditioned by `smooth`. A column dies once rᵀr is at `floor`."""
    residual, direction = start, smooth(start) if smooth else start
    energy, live = dot(start, direction), dot(start, start) > floor
    seen: list[Tensor] = []
    while True:
        image = matvec(direction)
        curvature = dot(direction, image)
        if concrete(curvature) and (live & ~(curvature > 0)).any():
            raise not_positive_definite()
        following = torch.addcmul(residual, ratio(energy, curvature, live), image, value=-1)
        if reorthogonalize:
            unit = (residual * (torch.where(live, energy, 1).rsqrt() * live)).mT[..., None, :]
            # Short blocks, so that appending does not copy, nor autograd keep, the whole basis each step.
            seen.append(torch.cat([seen.pop(), unit], -2) if seen and seen[-1].shape[-2] < 16 else unit)
            rows = following.mT[..., None, :].contiguous()
            for block in seen:
                rows = rows - (rows @ block.mT) @ block
            following = rows[..., 0, :].mT.contiguous()
        smoothed, square = smooth(following) if smooth else following, dot(following, following)
        ahead = following, dot(following, smoothed) if smooth else square, square, live & (square > floor)
        step = Step(residual, energy, direction, image, curvature, live, *ahead)
        yield step
        residual, energy, live = following, step.next_energy, step.next_live
        direction = torch.addcmul(smoothed, step.decay, direction) * live


def not_positive_definite() -> ToleranceError:
    """The refusal of an indefinite matrix."""
    return ToleranceError(
        "the matrix is not positive definite to working precision, so its error stays above tol; "
        "check the kernel, use float64, or raise tol"
    )


def stalled(method: str, error: float, tol: float, steps: int) -> ToleranceError:
    """The refusal of an iteration that did not converge."""
    return ToleranceError(
        f"{method} reached an error of {error:.2g} in {steps} iterations, short of {tol:.2g}; "
        "raise tol or max_iterations, precondition with more neighbors, or use float64"
    )


def first_steps(matvec: Matvec, start: Tensor, count: int) -> Iterator[Step]:
    """A fixed number of steps whose directions stay conjugate."""
    floor = torch.finfo(start.dtype).eps ** 1.5 * dot(start, start).detach()
    return itertools.islice(conjugate_steps(matvec, start, floor, None, True), min(count, start.shape[-2]))


@dataclass
class Stopping:
    """When to stop, and what was reached. A residual's norm must fall to `tol` times its start's RMS entry.

    A norm relative to the start's norm would hide an error in the few directions that carry most variance.
    """

    tol: float
    max_iterations: int
    callback: Callable[[float], object] | None = None
    error: float = 0.0
    iterations: int = 0

    def steps(self, matvec: Matvec, start: Tensor) -> Iterator[Step]:
        """Steps until every column has converged."""
        scale = dot(start, start).detach() / start.shape[-2]
        for count, step in enumerate(conjugate_steps(matvec, start, self.tol**2 * scale), 1):
            yield step
            error = largest(ratio(step.next_square, scale, scale > 0)) ** 0.5
            if self.callback:
                self.callback(error)
            if error <= self.tol * (1 + 1e-6):
                self.error, self.iterations = max(self.error, error), max(self.iterations, count)
                return
            if count >= self.max_iterations:
                raise stalled("the Krylov iteration", error, self.tol, count)


class Tridiagonal(NamedTuple):
    """Lanczos' factorisation A V = V T + (overflow) v e_mᵀ, one per column: T is `(..., k, m, m)`."""

    vectors: Sequence[Tensor]
    matrix: Tensor
    overflow: Tensor
    norm: Tensor

    def combine(self, weights: Tensor) -> Tensor:
        """‖start‖ V c, for c of shape `(..., k, m, 1)`."""
        total = torch.zeros_like(self.vectors[0])
        for vector, weight in zip(self.vectors, weights.unbind(-2), strict=False):
            total = torch.addcmul(total, vector, weight.mT)
        return total * self.norm


def tridiagonalize(steps: Iterable[Step], keep_vectors: bool = True) -> Tridiagonal:
    """Read Lanczos' matrix off conjugate-gradient steps. Dead columns repeat their first diagonal entry."""
    vectors, diagonal = [], []
    beside: list[Tensor] = []
    carried: Tensor | float = 0.0
    for index, step in enumerate(steps):
        inverse = ratio(step.curvature, step.energy, step.live)
        if index == 0:
            norm = step.normalized(step.energy, step.energy)
            filler = torch.where(step.live, inverse, 1).detach()
        else:
            beside[-1] = beside[-1] * step.live
        diagonal.append(torch.where(step.live, inverse + carried, filler))
        beside.append(-inverse * step.decay.clamp_min(torch.finfo(inverse.dtype).tiny).sqrt())
        carried = inverse * step.decay
        if keep_vectors:
            vectors.append(step.normalized(step.residual, step.energy))
    off = torch.cat(beside, -2).mT
    lower = torch.diag_embed(off[..., :-1], -1)
    return Tridiagonal(
        vectors, torch.diag_embed(torch.cat(diagonal, -2).mT) + lower + lower.mT, off[..., -1], norm
    )


def first_column_of_inverse_root(matrix: Tensor) -> Tensor:
    """T^(-1/2) e₁ as `(..., m, 1)`, with a derivative that stays finite at repeated eigenvalues."""
    # Apple's devices have no eigensolver.
    found = torch.linalg.eigh(matrix.detach().to(precise_device(matrix.device)))
    values, vectors = (part.to(matrix.device) for part in found)
    roots = torch.maximum(values, values[..., -1:] * torch.finfo(values.dtype).eps).sqrt()[..., None]
    first = vectors[..., :1, :].mT
    rotated = first / roots
    if matrix.requires_grad:
        # The Daleckii-Krein formula: divided differences of λ^(-1/2), in the eigenbasis.
        change = vectors.mT @ (matrix - matrix.detach()) @ vectors
        rotated = rotated - (change / (roots * roots.mT * (roots + roots.mT))) @ first
    return vectors @ rotated


def random_columns(like: Tensor, count: int, seed: int = 0) -> Tensor:
    """Normal `(..., n, count)` columns for `like`'s batch, always the same, that spare torch's generator."""
    generator = torch.Generator(like.device).manual_seed(0x6B72796C + seed)
    columns = torch.randn(count, like.shape[-2], generator=generator, dtype=torch.float32, device=like.device)
    return columns.T.contiguous().to(like).expand(*like.shape[:-1], count)


@torch.no_grad()
def spectral_interval(
    matvec: Matvec, like: Tensor, max_iterations: int, starts: int = 4
) -> tuple[tuple[float, float], int]:
    """Bounds on all members' eigenvalues, and the steps taken: extreme Ritz values of converged runs, widened.

    An eigenvalue outside would have kept a residual from converging, unless all starts nearly miss it.
    """
    stopping = Stopping(1e-3, max_iterations)
    steps = stopping.steps(matvec, random_columns(like, starts))
    matrix = tridiagonalize(steps, keep_vectors=False).matrix
    values = torch.linalg.eigvalsh(matrix.to(precise_device(matrix.device))).to(matrix.device)
    top = largest(values)
    return (max(0.65 * -largest(-values), top * torch.finfo(like.dtype).eps), 1.1 * top), stopping.iterations
