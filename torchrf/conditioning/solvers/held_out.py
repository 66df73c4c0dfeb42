"""Predicting each fold of the data from the others.

Let Z be the data's block of the inverse of the kriging matrix [[K + N, F], [Fᵀ, 0]], and α = Z y the kernel weights
of the posterior mean. The data I of a fold miss their prediction by (Z_II)⁻¹ α_I, with the covariance (Z_II)⁻¹. The
drift is thereby estimated anew for each fold. In terms of contrasts c = C y with covariance A, Z = Cᵀ A⁻¹ C.
"""

import copy

import torch
from torch import Tensor

from torchrf._core.batches import by_rows
from torchrf._core.memory import chunks
from torchrf._core.recompute import recomputed
from torchrf.conditioning.observation import name_rows
from torchrf.conditioning.solvers.dense import DenseSystem
from torchrf.conditioning.solvers.problem import Problem
from torchrf.conditioning.solvers.solver import Solver
from torchrf.conditioning.solvers.sparse.system import SparseSystem
from torchrf.conditioning.solvers.system import System
from torchrf.conditioning.solvers.variances import variance_in_blocks

# Inverting a large block of Z loses as many digits as the condition number has.
_LARGEST_CONDITION = 1e9
# A fold is refused if the others keep less than this share of the squares of some drift function.
_LEAST_SHARE = 1e-12


def held_out(
    solver: Solver, problem: Problem, data: Tensor, folds: Tensor, small: bool
) -> tuple[Tensor, Tensor]:
    """The data `(..., n)` less their predictions, and the variances `(*batch, n)` of those errors.

    Args:
        solver: The posterior's solver.
        problem: Its problem.
        data: The values less the prior mean.
        folds: Each observation's fold, `(n,)`.
        small: Whether each fold is one point.
    """
    is_sparse = isinstance(solver.system_for(problem, len(folds)), SparseSystem)
    if is_sparse and small and int(folds.bincount().max()) > 1:
        if not solver.dense_fits(problem):
            raise ValueError(
                "the sparse solver cannot leave out each point's several outputs together, and the dense one would "
                "pass memory_limit; give folds, such as folds=10"
            )
        solver = solver.exact()
        solver.dense_system(problem)
    system, fit = solver.fit(problem, data)
    first, rows = system.contrasts.partition.first, torch.arange(len(folds), device=folds.device)
    # A noise-free datum that is repeated in another fold is never lost.
    known = torch.zeros_like(folds, dtype=torch.bool).index_fill(0, first[folds != folds[first]], True)[first]
    groups = _by_size(rows[(first == rows) & ~known], folds)
    _check_drift(problem.design * (first == rows)[:, None], groups)
    if small and isinstance(system, SparseSystem):
        blocks = groups
        results = [system.left_out(data, group[:, 0]) for group in groups]
    elif small or (isinstance(system, DenseSystem) and system.condition < _LARGEST_CONDITION):
        width = len(folds) * system.contrasts.batch_shape.numel() // 4
        blocks = [
            group[some]
            for group in groups
            for some in chunks(len(group), width * group.shape[1], folds.device)
        ]
        results = [_closed_form(system, fit.kernel, block) for block in blocks]
    else:
        blocks = [fold for group in groups for fold in group]
        results = [_refitted(solver, problem, data, fold, rows[folds != folds[fold[0]]]) for fold in blocks]
    index = torch.cat([rows[:0], *[block.flatten() for block in blocks]])
    errors = torch.zeros_like(fit.kernel)
    variances = data.new_zeros(*system.contrasts.batch_shape, len(folds))
    if results:
        errors = errors.index_copy(-1, index, torch.cat([error for error, _ in results], -1))
        variances = variances.index_copy(-1, index, torch.cat([variance for _, variance in results], -1))
    return errors[..., first], variances[..., first]


def _by_size(rows: Tensor, folds: Tensor) -> list[Tensor]:
    """These rows, fold by fold, in one matrix `(folds, size)` for each size of fold."""
    rows = rows[folds[rows].argsort(stable=True)]
    sizes = folds[rows].bincount()[folds[rows]]
    return [rows[sizes == size].view(-1, size) for size in sizes.unique().tolist()]


def _check_drift(design: Tensor, groups: list[Tensor]) -> None:
    if not design.shape[1]:
        return
    basis = torch.linalg.qr(design.detach()).Q
    for group in groups:
        own = basis[group]
        taken = own.square().sum((1, 2)) if group.shape[1] == 1 else torch.linalg.matrix_norm(own, 2).square()
        if len(needed := group[taken > 1 - _LEAST_SHARE]):
            raise ValueError(
                f"without {name_rows(needed[0].tolist())}, the other data cannot determine the drift and the "
                "covariates' coefficients, so there is no prediction; use other folds, or a smaller drift"
            )


def _closed_form(system: System, weights: Tensor, folds: Tensor) -> tuple[Tensor, Tensor]:
    """The errors and variances of folds `(k, size)`, each `(..., k size)`."""
    covariance = recomputed(_error_covariances, system, folds)
    errors = by_rows(lambda rows: rows @ covariance.mT, weights[..., folds], covariance.shape[:-2])
    return errors.flatten(-2), covariance.diagonal(dim1=-2, dim2=-1).flatten(-2)


def _error_covariances(system: System, folds: Tensor) -> Tensor:
    """(Z_II)⁻¹ for each fold, `(*batch, k, size, size)`."""
    contrasts = system.contrasts
    units = contrasts.noise.new_zeros(folds.numel(), len(contrasts.observed)).scatter_(
        1, folds.reshape(-1, 1), 1.0
    )
    left, right = (half.unflatten(-2, folds.shape) for half in system.halves(contrasts.of(units)))
    return torch.linalg.inv(left @ right.mT)


def _refitted(
    solver: Solver, problem: Problem, data: Tensor, fold: Tensor, others: Tensor
) -> tuple[Tensor, Tensor]:
    """The same for one fold, by conditioning on the others."""
    observed, solver = problem.observed, copy.copy(solver)
    rest = Problem(
        problem.covariance,
        observed.take(observed.by_part(others)),
        problem.noise[others],
        problem.design[others],
    )
    solver.system_for(rest, len(fold))
    system, fit = solver.fit(rest, data[..., others])
    parts = observed.take(observed.by_part(fold)).parts
    designs = problem.design[fold].split([len(part) for part in parts])
    targets = [pair for pair in zip(parts, designs, strict=True) if len(pair[0])]
    mean = torch.cat([system.evaluate(fit, *pair) for pair in targets], -1)
    variance = torch.cat([variance_in_blocks(system, *pair) for pair in targets], -1)
    return data[..., fold] - mean, variance + problem.noise[fold]
