"""The choice of solver, and what is kept from one call to the next."""

import copy
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchrf._core.batches import by_rows
from torchrf._core.caching import cached, lasting
from torchrf._core.checks import as_positive
from torchrf._core.execution import readable
from torchrf._core.memory import require_memory
from torchrf._core.recompute import recomputed
from torchrf._core.trees import detached, same_values
from torchrf.conditioning.observation import name_rows
from torchrf.conditioning.solvers.dense import DenseSystem, Factorisation
from torchrf.conditioning.solvers.iterative import IterativeSystem, precondition
from torchrf.conditioning.solvers.likelihood import sparse_log_likelihood
from torchrf.conditioning.solvers.problem import Partition, Problem
from torchrf.conditioning.solvers.sparse.model import obstacle
from torchrf.conditioning.solvers.sparse.system import Memo, SparseSystem
from torchrf.conditioning.solvers.system import Coefficients, Contrasts, System
from torchrf.errors import ToleranceError, warn_accuracy
from torchrf.io import stored
from torchrf.linalg import InverseCholesky
from torchrf.linalg.tiled_preconditioner import TiledPreconditioner
from torchrf.matrices import KernelMatrix

DENSE_LIMIT = 8000
# After a fit by the sparse likelihood, the posterior is sparse past this many data.
SPARSE_AFTER_FIT = 3000
# In more dimensions, the sparse solver's conditioning sets come near to holding all the data.
_SPARSE_DIMENSIONS = 3
_MISFIT = 1e-6


@stored(
    "report/solver",
    numbers="num_equations=rows repeats jitter condition? residual? iterations [error?] [variance_error?]",
    text="solver",
)
@dataclass(frozen=True)
class SolverReport:
    """How a posterior's system was solved.

    Attributes:
        solver: "dense", "iterative" or "sparse".
        rows: The number of observed functionals.
        repeats: How many of them were left out as noise-free repeats of another.
        jitter: The share of its diagonal that was added to a numerically singular matrix.
        condition: An estimate of the condition number; None unless the solver is dense.
        residual: The relative residual, where it was measured: after iterations, or at a large condition.
        iterations: The steps of conjugate gradients.
        error: For the sparse solver, the estimated error of the mean in posterior standard deviations: the largest
            of any prediction so far, or, before the first, at a few points among the data.
        variance_error: Likewise, the relative error of the variance.

    Examples:
        >>> import torchrf as rf
        >>> report = rf.condition(rf.MaternKernel(), rf.Observation([0, 1, 1], [2.0, 3.0, 3.0])).report
        >>> report.solver, report.rows, report.repeats
        ('dense', 3, 1)
    """

    solver: str
    rows: int
    repeats: int
    jitter: float = 0.0
    condition: float | None = None
    residual: float | None = None
    iterations: int = 0
    error: float | None = None
    variance_error: float | None = None


@stored(
    "conditioning/solver",
    objects="problem? factorisation? preconditioner? [partition] [report]",
    tensors="fitted?",
    numbers="resolution tol memory_limit sparse_past?",
    text="method",
    caches="sparse_cache",
    defaults={"sparse_past": None},
)
class Solver:
    """Turns problems into systems. A factor is kept, without history, for as long as the problem is the same.

    Attributes:
        sparse_past: The number of data past which "auto" takes the sparse solver. None for never, as in older files.
    """

    def __init__(self, method: str, tol: float, memory_limit: float, resolution: float) -> None:
        if method not in ("auto", "dense", "iterative", "sparse"):
            raise ValueError(f'solver must be "auto", "dense", "iterative" or "sparse"; got {method!r}')
        self.method, self.resolution = method, resolution
        self.sparse_past: int | None = DENSE_LIMIT
        self.tol, self.memory_limit = as_positive(tol, "tol"), as_positive(memory_limit, "memory_limit")
        self.problem: Problem | None = None
        self.factorisation: Factorisation | None = None
        self.preconditioner: TiledPreconditioner | InverseCholesky | None = None
        self.fitted: tuple[Tensor, Tensor] | None = None
        self.sparse_cache: Memo | None = None

    def system(self, problem: Problem) -> System:
        """The system, by the method asked for. It carries gradients to the problem's tensors."""
        contrasts = self.contrasts(problem)
        if self.is_sparse(problem):
            if lack := obstacle(problem):
                raise ValueError(f'solver="sparse" {lack}; use solver="dense" or "iterative"')
            guide = torch.zeros_like(problem.noise) if self.fitted is None else self.fitted[0]
            return SparseSystem(
                contrasts, problem, guide, self.memory_limit, cached(self, "sparse_cache", Memo)
            )
        is_small = len(contrasts) <= DENSE_LIMIT and self.dense_fits(problem)
        outgrown = self.method == "auto" and self.factorisation is None and not is_small
        if not (self.method == "iterative" or outgrown) or not len(contrasts):
            return self._dense(problem, contrasts)
        if self.preconditioner is None:
            with lasting():
                self.preconditioner = precondition(self._kept())
        return IterativeSystem(contrasts, self.preconditioner, self.tol, self.memory_limit / 4)

    def is_sparse(self, problem: Problem) -> bool:
        """Whether the sparse solver is asked for or pays. The problem must have been through `contrasts`."""
        if self.method != "auto":
            return self.method == "sparse" and len(problem.observed) > 0
        is_large = self.sparse_past is not None and len(self.partition.free) > self.sparse_past
        dim = problem.observed.parts[0].points.shape[1]
        return is_large and dim <= _SPARSE_DIMENSIONS and not obstacle(problem)

    def exact(self, up_to: int | None = None) -> "Solver":
        """A copy that takes the sparse solver only past so many data, or never, even if it was asked for."""
        other = copy.copy(self)
        other.sparse_past = (
            None if up_to is None or self.sparse_past is None else max(up_to, self.sparse_past)
        )
        if self.method == "sparse" and up_to is None:
            other.method = "auto"
        if self.problem is not None and self.is_sparse(self.problem) != other.is_sparse(self.problem):
            other.fitted = None
        return other

    def refuses(self, problem: Problem) -> bool:
        """Whether it gives this problem only a likelihood."""
        return self.method == "sparse" and obstacle(problem) is not None

    def dense_system(self, problem: Problem) -> DenseSystem:
        """The system with a Cholesky factor, whatever its size."""
        return self._dense(problem, self.contrasts(problem))

    def system_for(self, problem: Problem, columns: int) -> System:
        """The cheaper system for that many right-hand sides."""
        self.contrasts(problem)
        many = self.method == "auto" and columns > 64
        if many and self.dense_fits(problem) and not self.is_sparse(problem):
            return self.dense_system(problem)
        return self.system(problem)

    def log_likelihood(self, problem: Problem, data: Tensor) -> Tensor:
        """The exact value where the dense factor is asked for or is affordable, and else the sparse approximation."""
        contrasts = self.contrasts(problem)
        affordable = self.dense_fits(problem) and (
            self.method == "iterative" or len(contrasts) <= DENSE_LIMIT
        )
        if self.method == "dense" or (self.method != "sparse" and affordable):
            return self._dense(problem, contrasts).log_likelihood(data)
        return sparse_log_likelihood(problem, self.partition, data)

    def dense_fits(self, problem: Problem) -> bool:
        return _dense_bytes(problem) <= self.memory_limit

    def fit(self, problem: Problem, data: Tensor) -> tuple[System, Coefficients]:
        """The system and the function that fits the data, which are checked and kept likewise."""
        system = self.system(problem)
        if not readable(data):
            return system, system.coefficients(data)
        if self.fitted is None or not same_values(self.fitted[0], data):
            with lasting():
                kept = detached(data)
                self.fitted = kept, self._checked_solve(kept)
            system = self.system(problem)
        if isinstance(system, SparseSystem):
            return system, system.coefficients(data)
        solved = recomputed(System.solve_contrasts, system, data, value=self.fitted[1])
        return system, system.coefficients(data, solved)

    def contrasts(self, problem: Problem) -> Contrasts:
        """The contrasts of a problem. If it is a new one, what was kept is dropped."""
        if self.problem is None or (readable(problem.noise) and not same_values(self.problem, problem)):
            kept = detached(problem)
            with lasting():
                if self.problem is None or not same_values(_geometry(self.problem), _geometry(kept)):
                    self.partition = Partition(kept, self.resolution)
            self.problem, self.factorisation, self.preconditioner, self.fitted = kept, None, None, None
            self.sparse_cache = None
        return Contrasts(problem, self.partition)

    def _kept(self) -> Contrasts:
        assert self.problem is not None
        return Contrasts(self.problem, self.partition)

    def _dense(self, problem: Problem, contrasts: Contrasts) -> DenseSystem:
        if self.factorisation is None:
            what = f"the dense factorisation of {len(problem.observed)} observations"
            remedy = 'use solver="iterative" or "sparse", or fewer data'
            require_memory(_dense_bytes(problem), self.memory_limit, what, remedy)
            with lasting():
                self.factorisation = Factorisation(self._kept())
        return self.factorisation.system(contrasts, current=readable(problem.noise))

    def _checked_solve(self, data: Tensor) -> Tensor:
        assert self.problem is not None
        _check_repeated_design(self.partition.first, self.problem.design)
        repeats = check_repeats(self.partition.first, data)
        system = self.system(self.problem)
        if isinstance(system, SparseSystem):
            self.report = SolverReport("sparse", data.shape[-1], repeats)
            # Nothing is built ahead of a prediction, as a likelihood needs none of it.
            return data.new_zeros(0)
        if isinstance(system, IterativeSystem):
            iterate = system.iterate

            def solve(vectors: Tensor) -> Tensor:
                value, error, steps = iterate(vectors.mT)
                self.report = SolverReport("iterative", data.shape[-1], repeats, 0.0, None, error, steps)
                return value.mT

            try:
                return by_rows(solve, system.contrasts.of(data), system.contrasts.batch_shape)
            except ToleranceError as failure:
                if self.method == "iterative" or not self.dense_fits(self.problem):
                    raise ToleranceError(
                        f'{failure}. Here: raise tol, add noise, or use solver="dense" with a larger memory_limit'
                    ) from None
                system = self.dense_system(self.problem)
        assert self.factorisation is not None
        solved, factor = system.solve_contrasts(data), self.factorisation
        self.report = SolverReport("dense", data.shape[-1], repeats, factor.jitter, factor.condition)
        if (factor.jitter or factor.condition > 1e8) and data.numel():
            self._check_misfit(system.coefficients(data, solved), data, factor)
        return solved

    def _check_misfit(self, fit: Coefficients, data: Tensor, factor: Factorisation) -> None:
        """Measure how far the computed function is from solving the system as it was posed."""
        problem = self.problem
        assert problem is not None
        values = KernelMatrix(problem.covariance, problem.observed).apply(fit.kernel)
        misfit = values + fit.drift @ problem.design.mT + problem.noise * fit.kernel - data
        # Observations of different operators are compared in units of their prior standard deviations.
        spread = problem.observed.variances(problem.covariance)
        unit = spread.sqrt() if bool((spread > 0).all()) else 1.0
        scale = (data / unit).abs().amax(-1, keepdim=True).clamp_min(torch.finfo(data.dtype).tiny)
        relative = (misfit / unit / scale).abs().reshape(-1, data.shape[-1]).amax(0)
        self.report = replace(self.report, residual=float(relative.max()))
        if float(relative.max()) > _MISFIT or factor.jitter > 64 * factor.rounding:
            worst = relative.topk(min(4, len(relative))).indices.tolist()
            warn_accuracy(
                f"the system is ill-conditioned (condition number {factor.condition:.1e} or more): a jitter of "
                f"{factor.jitter:.1e} times its diagonal was added, and the posterior misses the data by "
                f"{float(relative.max()):.1e} of their size, most in {name_rows(worst)}. "
                "Add noise, or use a rougher kernel or a shorter lengthscale; for a ThinPlateKernel, raise omega0"
            )


def _geometry(problem: Problem) -> tuple:
    return problem.observed, problem.noise == 0, problem.design


def _dense_bytes(problem: Problem) -> int:
    """The matrix and its factor."""
    return 16 * len(problem.observed) ** 2 * math.prod(problem.covariance.batch_shape)


def _check_repeated_design(first: Tensor, design: Tensor) -> None:
    """A repeat with other covariates would fix their coefficients exactly, so it cannot be left out."""
    clashes = ((design - design[first]).abs() > 1e-10 * design.norm(dim=0)).any(1).nonzero()[:, 0].tolist()
    if clashes:
        raise ValueError(
            f"repeated noise-free points have different covariates, in {name_rows(clashes)}, counting through "
            "all the observations; set noise above zero"
        )


def check_repeats(first: Tensor, data: Tensor) -> int:
    """The number of noise-free repeats, which must agree with the observations that they repeat."""
    repeats = (first != torch.arange(len(first), device=first.device)).nonzero()[:, 0]
    if not len(repeats) or not data.numel():
        return len(repeats)
    gap = (data[..., repeats] - data[..., first[repeats]]).abs()
    differs = (gap > 1e-12 * data.abs().amax(-1, keepdim=True)).reshape(-1, len(repeats)).any(0)
    clashes = repeats[differs].tolist()
    if clashes:
        pairs = "; ".join(f"rows {int(first[row])} and {row}" for row in clashes[:5])
        more = f" (and {len(clashes) - 5} more pairs)" if len(clashes) > 5 else ""
        raise ValueError(
            f"repeated noise-free points have different values: {pairs}{more}, counting through all the "
            "observations. No function passes through both; set noise above zero, or average them"
        )
    return len(repeats)
