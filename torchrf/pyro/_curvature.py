"""The Laplace approximation in the coefficients, from Hessian-vector products alone.

Under a white prior the posterior's precision is P = I + H, where H is the Hessian of minus the log-likelihood. Data
inform few directions, so H is nearly of low rank. Its leading part preconditions all else: Newton-CG for the mode,
the guide's draws, and Hamiltonian Monte Carlo. Vectors are rows here.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.errors import ToleranceError
from torchrf.linalg.recurrence import conjugate_steps
from torchrf.pyro._batch import FAILURES
from torchrf.pyro._density import Density, gradients
from torchrf.pyro._tape import SharedSolves

Product = Callable[[Tensor], Tensor]

# The search for eigenvectors starts with a block of this many, and ends once a quarter as many are negligible.
_BLOCK = 32
# The most directions, and the most numbers in them.
_MOST_RANK, _MOST_NUMBERS = 1024, 2**25
# Conjugate gradients that need more steps than this renew their preconditioner.
_PATIENCE = 25


class LowRank(NamedTuple):
    """I + Σ λᵢ vᵢ vᵢᵀ, with orthonormal rows vᵢ `(k, m)` and falling λᵢ `(k,)`."""

    vectors: Tensor
    values: Tensor

    @classmethod
    def identity(cls, z: Tensor) -> "LowRank":
        return cls(z.new_zeros(0, z.shape[-1]), z.new_zeros(0))

    def power(self, rows: Tensor, exponent: float) -> Tensor:
        """The rows times a power of the matrix."""
        return rows + (rows @ self.vectors.T * ((1 + self.values) ** exponent - 1)) @ self.vectors

    def whitened(self, hessian: Product) -> Product:
        """The product with S (I + H) S, where S is this matrix's inverse root."""

        def product(rows: Tensor) -> Tensor:
            rows = self.power(rows, -0.5)
            return self.power(rows + hessian(rows), -0.5)

        return product


def leading_part(hessian: Product, floor: float, last: LowRank) -> LowRank:
    """The eigenpairs of H above `floor`, by randomised subspace iteration from the last ones and new blocks."""
    size = last.vectors.shape[1]
    most = min(size, _MOST_RANK, max(_MOST_NUMBERS // max(size, 1), _BLOCK))
    generator = torch.Generator().manual_seed(len(last.values))
    basis = images = last.vectors[:0]
    block, count = last.vectors, _BLOCK // 2 if len(last.values) else _BLOCK
    while size:
        count = min(count, most - len(basis) - len(block))
        fresh = torch.randn(count, size, generator=generator, dtype=basis.dtype, device="cpu").to(
            basis.device
        )
        block = torch.cat([block, fresh / math.sqrt(size)])
        block = block - block @ basis.T @ basis
        # A trace of the block itself keeps the images independent where H has no more rank.
        block = hessian(block) + 1e-3 * floor * block
        for _ in range(2 if len(basis) else 1):
            block = _orthonormal(block - block @ basis.T @ basis)
        basis, images = torch.cat([basis, block]), torch.cat([images, hessian(block)])
        projected = (basis @ images.T).cpu().double()
        if not projected.isfinite().all():
            break
        values, rotation = torch.linalg.eigh((projected + projected.T) / 2)
        kept = int((values > floor).sum())
        if len(basis) - kept >= _BLOCK // 4 or len(basis) >= most:
            rotation = rotation.flip(1)[:, :kept].to(basis.dtype).to(basis.device)
            return LowRank(rotation.T @ basis, values.flip(0)[:kept].to(basis.dtype).to(basis.device))
        block, count = basis[:0], max(len(basis) // 2, _BLOCK)
    return LowRank.identity(basis)


def _orthonormal(rows: Tensor) -> Tensor:
    # Apple's devices have no QR.
    host = rows.cpu() if rows.device.type == "mps" else rows
    return torch.linalg.qr(host.T)[0].T.to(rows.device)


class Quadratic:
    """Minus the log-density near one vector, with a white prior on the coefficients whatever their law.

    Attributes:
        z: The coefficients, a leaf of the graph.
        others: The other sites' parts, each a leaf too.
        run: The model's run there.
        pull: The gradient in z of all but the coefficients' prior, still on the graph.
    """

    def __init__(self, density: Density, x: Tensor) -> None:
        self.x, count = x.detach(), sum(site.is_coefficient for site in density.sites)
        self.z = self.x[: density.split].clone().requires_grad_()
        self.others = [part.clone().requires_grad_() for part in density.parts(self.x)[count:]]
        with torch.enable_grad():
            self.run = density.run([*(self.z.split(density.sizes[:count]) if count else ()), *self.others])
            (self.pull,) = gradients(self.run.rest, [self.z], create_graph=True)
        self.gradient = (self.z + self.pull).detach()
        self.energy = float(self.run.rest.detach()) + float(self.z.detach().square().sum()) / 2
        if not self.gradient.isfinite().all():
            self.energy = math.nan

    def hessian(self, rows: Tensor) -> Tensor:
        """The rows times H."""
        return pulled_back(self.pull, [self.z], rows)


def pulled_back(output: Tensor, inputs: Sequence[Tensor], rows: Tensor, create_graph: bool = False) -> Tensor:
    """The rows times the Jacobian of a vector in some vectors, side by side."""
    if not (output.requires_grad and rows.numel()):
        return rows.new_zeros(len(rows), sum(map(len, inputs)))

    def single(row: Tensor) -> Tensor:
        found = torch.autograd.grad(output, inputs, row, True, create_graph, allow_unused=True)
        parts = [torch.zeros_like(x) if part is None else part for x, part in zip(inputs, found, strict=True)]
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    def several(block: Tensor) -> Tensor:
        if len(block) == 1:
            return single(block[0])[None]
        try:
            with SharedSolves():
                return torch.vmap(single)(block)
        except RuntimeError:
            return torch.stack([single(row) for row in block])

    blocks = [several(rows[part]) for part in chunks(len(rows), rows.shape[1], rows.device)]
    return torch.cat(blocks) if len(blocks) > 1 else blocks[0]


def solve(hessian: Product, part: LowRank, rows: Tensor, tol: float, steps: int) -> tuple[Tensor, bool]:
    """The rows times P⁻¹, and whether that reached `tol`. It stops short where P is not positive definite."""
    product, right = part.whitened(hessian), part.power(rows, -0.5).T
    found, reached = torch.zeros_like(right), False
    run = conjugate_steps(lambda columns: product(columns.T).T, right, tol**2 * right.square().sum(0, True))
    try:
        for step in itertools.islice(run, steps):
            found = torch.addcmul(found, step.length, step.direction)
            if reached := not step.next_live.any():
                break
    except ToleranceError:
        found = found if found.any() else right
    return part.power(found.T, -0.5), reached


def find_mode(
    density: Density, x: Tensor, part: LowRank, floor: float, tol: float, steps: int
) -> tuple[Quadratic, LowRank, bool]:
    """Newton-CG in the coefficients of x, until a step is within √tol standard deviations; and whether it got there."""
    here, before = Quadratic(density, x), math.inf
    for _ in range(steps if math.isfinite(here.energy) else 0):
        step, reached = solve(here.hessian, part, -here.gradient[None], 1e-2, _PATIENCE)
        if not reached:
            part = leading_part(here.hessian, floor, part)
            step, _ = solve(here.hessian, part, -here.gradient[None], 1e-2, 20 * _PATIENCE)
        decrement = -float(step[0] @ here.gradient)
        # Rounding may stop the progress earlier.
        if decrement < tol or before / 2 < decrement < 1e3 * tol:
            return here, part, True
        move = torch.cat([step[0], x.new_zeros(density.size - density.split)])
        if (there := _descend(density, here, move, decrement)) is None:
            break
        here, before = there, decrement
    return here, part, False


def _descend(density: Density, here: Quadratic, move: Tensor, decrement: float) -> Quadratic | None:
    """Armijo's line search. A short step's gain is lost in the energy's rounding, so it is taken on trust."""
    slack = 1e-2 + 8 * torch.finfo(move.dtype).eps * abs(here.energy)
    for length in (0.4**k for k in range(30)):
        try:
            there = Quadratic(density, here.x + length * move)
        except FAILURES:
            continue
        if there.energy < here.energy - 0.1 * length * decrement + slack:
            return there
    return None
