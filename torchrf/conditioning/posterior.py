"""A Gaussian field given data."""

import abc
import copy
import dataclasses
import functools
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchrf._core.execution import full_precision
from torchrf._core.memory import MEMORY_LIMIT
from torchrf._core.trees import detached, same_values
from torchrf.conditioning.conversion.combined import CombinedPosterior
from torchrf.conditioning.conversion.models import convert
from torchrf.conditioning.cross_validation import CrossValidation, cross_validate
from torchrf.conditioning.fit_report import FitReport
from torchrf.conditioning.kriging import Kriging
from torchrf.conditioning.observation import Observation, check_operator
from torchrf.conditioning.sampling.field import PosteriorField
from torchrf.conditioning.solvers.solver import SPARSE_AFTER_FIT, SolverReport
from torchrf.conditioning.solvers.sparse.system import SparseSystem
from torchrf.conditioning.solvers.variances import standard_deviation
from torchrf.domains.sphere import common_radius
from torchrf.field import RandomField
from torchrf.io import stored
from torchrf.operators import Operator


@stored(
    "conditioning/posterior",
    objects="_kriging fit_report?",
    tensors="_fitted_values?",
    defaults={"fit_report": None, "fitted_values": None},
)
class Posterior(abc.ABC):  # noqa: B024
    """A Gaussian field given observations. Make one with `condition`, `fit` or `from_gpytorch`.

    It follows its kernel: after the parameters change, the next call factorises again. All results are
    differentiable in the points, the data, the noise and the parameters. They are computed in float64 and
    returned in the data's dtype, or the query's where that is wider. At points `(n, d)` they have the shape
    `(*batch_shape, n)`, and a last axis for several outputs.

    Attributes:
        fit_report: What `fit` found, which `print` shows with the log-likelihood; None for other posteriors.

    Examples:
        >>> import torchrf as rf
        >>> post = rf.condition(rf.MaternKernel(nu=1.5), rf.Observation([0.0, 1.0], [2.0, 3.0]))
        >>> post.mean([0.0, 1.0]).detach()
        tensor([2., 3.], dtype=torch.float64)
    """

    def __init__(self, kriging: Kriging, fit_report: FitReport | None = None) -> None:
        self._kriging, self.fit_report = kriging, fit_report
        self._fitted_values = None if fit_report is None else detached(self._values())
        is_sparse = fit_report is not None and fit_report.likelihood == "sparse"
        if is_sparse and (kriging.dim <= 2 or common_radius(kriging.observed().points)):
            kriging.solver.sparse_past = SPARSE_AFTER_FIT
        if not kriging.solver.refuses(kriging.problem()):
            kriging.fit()

    def __str__(self) -> str:
        if self.fit_report is None:
            return repr(self)
        if not same_values(self._fitted_values, self._values()):
            return f"{self!r}\nThe parameters have changed since this fit:\n{self.fit_report}"
        with torch.no_grad():
            return f"{self!r}\n{self.fit_report.table(float(self._kriging.log_likelihood().sum()))}"

    def _values(self) -> list[Tensor]:
        return [parameter.detach() for parameter in self._kriging.modules().parameters()]

    def __repr__(self) -> str:
        term = "" if self._kriging.term is None else f"terms {self._kriging.term} of "
        return f"Posterior({term}{type(self.kernel).__name__}, {', '.join(map(repr, self.observations))})"

    @property
    def kernel(self) -> gpytorch.kernels.Kernel:
        """The prior's kernel."""
        return self._kriging.kernel

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes of `mean`: those of the data sets, broadcast with the kernel's batch."""
        return self._kriging.batch_shape

    @property
    def num_outputs(self) -> int | None:
        """The size of the last axis under a kernel with several outputs; None for a scalar field."""
        return self._kriging.outputs

    @property
    def observations(self) -> tuple[Observation, ...]:
        """What the field was conditioned on."""
        return tuple(self._kriging.observations)

    @property
    def report(self) -> SolverReport:
        """How the system was solved, and what was left out or added."""
        system, report = self._kriging.fit()[0], self._kriging.solver.report
        if isinstance(system, SparseSystem):
            error, variance_error = system.errors()
            return dataclasses.replace(report, error=error, variance_error=variance_error)
        return report

    @property
    @full_precision
    def drift_coefficients(self) -> Tensor:
        """The drift's coefficients by generalised least squares, `(*data sets and kernel batch, p)`.

        They are in the units of the data. First come those of the plain monomials, by rising degree: 1, x₁, x₂,
        x₁², x₁x₂, x₂², … in two dimensions. Then those of a drift function's columns, then the covariates'.
        Several outputs have a row each, `(..., t, p)`. A conditionally positive definite kernel is itself fixed only
        up to the polynomial that it needs, so those coefficients have no meaning, and differ between solvers.

        Examples:
            >>> import torchrf as rf
            >>> data = rf.Observation([0.0, 1.0, 2.0], [1.0, 13.0, 5.0], covariates=[0.0, 1.0, 0.0])
            >>> rf.condition(rf.MaternKernel(), data, drift=1).drift_coefficients.detach().round(decimals=6)
            tensor([ 1.,  2., 10.], dtype=torch.float64)
        """
        system, fit = self._kriging.fit()
        coefficients = system.drift_coefficients(fit)
        return self._kriging.result(self._kriging.drift.in_user_units(coefficients))

    @full_precision
    def mean(self, x: Any, op: Operator | None = None, *, covariates: Any = None) -> Tensor:
        """E[(op f)(x) | data] = m + kᵀ(K + N)⁻¹(y − m), plus the estimated drift's share.

        Args:
            x: Points `(..., n, d)`, or a Grid, whose shape then replaces n. Leading axes broadcast against those
                of the result.
            op: A linear operator. `Gradient()` adds a last axis of size d, and so do several outputs of their own.
            covariates: Needed if the data have some. Their values at x, `(n, p)` or `(*grid.shape, p)`, with `op`
                already applied; or a function `(n, d) -> (n, p)`. A data frame's columns are matched by name.

        Returns:
            Shape `(*data sets and kernel batch, n)`.
        """
        return self._kriging.predict(x, op, covariates, variance=False)

    @full_precision
    def variance(self, x: Any, op: Operator | None = None, *, covariates: Any = None) -> Tensor:
        """Var[(op f)(x) | data] of the noise-free field, the drift's uncertainty included.

        Takes what `mean` takes. It is the same for all data sets, so its shape is `(*kernel batch, n)`.
        """
        return self._kriging.predict(x, op, covariates, variance=True)

    def std(self, x: Any, op: Operator | None = None, *, covariates: Any = None) -> Tensor:
        """The square root of `variance`, `(*kernel batch, n)`. Where that is zero, so is the gradient."""
        return standard_deviation(self.variance(x, op, covariates=covariates))

    @full_precision
    def covariance(
        self,
        x1: Any,
        x2: Any = None,
        op1: Operator | None = None,
        op2: Operator | None = None,
        *,
        covariates: Any = None,
        covariates2: Any = None,
    ) -> Tensor:
        """Cov[(op1 f)(x1), (op2 f)(x2) | data] of the noise-free field, `(*kernel batch, n1, n2)`.

        Without `x2`, it is `x1`, and `op2` defaults to `op1`. `covariates` belong to `x1`, as in `mean`.
        With `x2` or `op2`, the second side needs `covariates2`, unless `covariates` is a function.
        Of t outputs, a side without an operator has n t rows, point by point, as in GPyTorch.
        """
        kriging = self._kriging
        for op in (op1, op2):
            check_operator(op)
        points = kriging.points(x1, "x1")
        a = b = kriging.targets(points, op1)
        of_a = of_b = _by_point(kriging.covariates_at(x1, op1, covariates))
        if x2 is None and op2 is None and covariates2 is not None:
            op2, x2 = op1, x1
        if x2 is not None or op2 is not None:
            given = covariates if covariates2 is None and callable(covariates) else covariates2
            of_b = _by_point(kriging.covariates_at(x1 if x2 is None else x2, op2, given, "covariates2"))
            b = kriging.targets(points if x2 is None else kriging.points(x2, "x2"), op2)
        return kriging.result(kriging.covariance(a, b, of_a, of_b), x1, x2)

    @full_precision
    def log_likelihood(self) -> Tensor:
        """The log marginal likelihood of each data set, with shape `(*data sets and kernel batch)`.

        With a drift F of p functions it is the restricted one: the density of n − p orthonormal contrasts,
        −½[(n − p) ln 2π + ln|G| + ln|FᵀG⁻¹F| − ln|FᵀF| + rᵀG⁻¹r], for G = K + N and the residual r of
        generalised least squares. Noise-free repeats count once. The sparse solver, and "auto" past 8,000 data,
        give a Vecchia approximation, which on average is lower by under 0.01 for each datum, or warn.
        """
        return self._kriging.result(self._kriging.log_likelihood())

    @full_precision
    def cross_validate(self, folds: Any = None) -> CrossValidation:
        """Predict each datum from those outside its fold, with the kernel and the noise as they are.

        The drift's and the covariates' coefficients are estimated anew for each fold. With the dense solver this
        is exact, and costs about as much as the factorisation.

        Args:
            folds: None to leave out one point at a time. A number, for that many random folds of equal size,
                which are the same at each call. Or a label for each point of the observations in turn, such as its
                spatial block; rows that were dropped may have one too.

        Raises:
            ValueError: If the data outside some fold cannot determine the drift.

        Examples:
            >>> import torchrf as rf
            >>> data = rf.Observation([0.0, 1.0, 2.0], [1.0, 5.0, 3.0], noise=0.1)
            >>> post = rf.condition(rf.MaternKernel(), data, drift=0)
            >>> post.cross_validate(folds=["end", "middle", "end"]).mean.detach().round(decimals=6)
            tensor([5., 2., 5.], dtype=torch.float64)
        """
        return cross_validate(self._kriging, folds)

    @full_precision
    def term(self, kernel: gpytorch.kernels.Kernel) -> "Posterior":
        """The posterior of one term f₁ of a sum of kernels, whose mean is k₁ᵀ(K + N)⁻¹r for the residual r.

        It leaves out the prior mean, the drift and the covariates; with those, the terms' means add up to `mean`.
        Its `log_likelihood`, `cross_validate` and `drift_coefficients` are still the whole model's.

        Args:
            kernel: A term of this posterior's kernel, the very object, or a sum of such terms. It may lie in nested
                sums and `ScaleKernel`s, whose scales it then carries.

        Examples:
            >>> import torchrf as rf
            >>> long, short = rf.RBFKernel(lengthscale=5.0), rf.MaternKernel(lengthscale=0.1)
            >>> post = rf.condition(long + short, rf.Observation([0.0], [4.0]))
            >>> round(post.term(long).mean([0.0]).item(), 6)
            2.0
        """
        view = copy.copy(self)
        view._kriging = self._kriging.of_term(kernel)
        return view

    def field(self, domain: Any, *, covariates: Any = None, **options: Any) -> RandomField:
        """A `RandomField` of posterior paths, f + kriging(y − f − ε) for prior paths f and errors ε.

        The paths pass through noise-free data. Their covariance is the posterior's within `tol` of the largest
        *posterior* variance on the domain. With non-normal `coefficients` the mean and the covariance still
        hold, but nothing more does. Data sets join the field's `batch_shape`, and are drawn independently.

        Args:
            domain: As for `RandomField`. The data may lie outside it.
            covariates: Needed if the data have some: a function `(n, d) -> (n, p)`, or their values on a Grid or
                a point set. With values, the paths exist on the domain's own points only.
            **options: Those of `RandomField`, but for `mean`.

        Examples:
            >>> import torchrf as rf
            >>> post = rf.condition(rf.MaternKernel(lengthscale=0.3), rf.Observation([0.2, 0.7], [1.0, -1.0]))
            >>> f = post.field(rf.Box(0, 1)).sample((2,))
            >>> f([0.2, 0.7])
            tensor([[ 1., -1.],
                    [ 1., -1.]])
        """
        return PosteriorField(self._kriging, domain, covariates, **options)

    @classmethod
    def from_gpytorch(cls, model: Any, **options: Any) -> "Posterior":
        """The posterior of a trained GPyTorch or BoTorch model, in the units of its raw inputs and outcomes.

        It takes exact models with or without a batch or several outputs, variational ones, and lists of them. A
        batch, such as the samples of a fully Bayesian model, gives results leading axes, and outputs a last axis.
        BoTorch's input transforms and `Standardize` are folded in. The result holds copies, and the model is
        untouched. It is compared with the model's own prediction across the data; a mismatch raises a ValueError.

        Args:
            model: It keeps its mean in `mean_module` and its kernel in `covar_module`.
            **options: `solver`, `tol` and `memory_limit`, as for `condition`.

        Examples:
            >>> import torch, torchrf as rf
            >>> from botorch.models import SingleTaskGP
            >>> x = torch.rand(9, 2, dtype=torch.float64)
            >>> rf.Posterior.from_gpytorch(SingleTaskGP(x, x.sin())).mean(x[:4]).shape
            torch.Size([4, 2])
        """
        return convert(model, functools.partial(condition, drift=None, **options))


Posterior.register(CombinedPosterior)


def _by_point(components: list[Tensor | None]) -> Tensor | None:
    """The covariates of all outputs, in the order of `Kriging.targets`."""
    given = [values for values in components if values is not None]
    return torch.stack(given, 1).flatten(0, 1) if given else None


@full_precision
def condition(
    kernel: gpytorch.kernels.Kernel,
    *observations: Observation,
    mean: Any = None,
    drift: Any = None,
    solver: str = "auto",
    tol: float = 1e-8,
    memory_limit: float = MEMORY_LIMIT,
) -> Posterior:
    """Condition the field f = mean + drift + GP(0, kernel) on observations of any linear functionals.

    Args:
        kernel: Any single-output GPyTorch kernel, or a conditionally positive definite one. For t outputs, a
            `MultitaskKernel`, an `LCMKernel` or a vector kernel.
        *observations: The data, at points `(n, d)` with values `(..., n)`. One factorisation serves all data sets.
        mean: The known prior mean: a number, or a function `(n, d) -> (n,)` such as a GPyTorch mean.
            For t outputs, t numbers or a function `(n, d) -> (n, t)`.
        drift: Functions with unknown coefficients: a polynomial degree (0 is ordinary kriging), or a
            function `(n, d) -> (n, p)`. A conditionally positive definite kernel adds the polynomial it needs.
            The observations' covariates join the drift. Each output has coefficients of its own.
        solver: "dense", "iterative", "sparse" or "auto". The sparse one takes plain values, in linear time; its mean
            is within 0.05 posterior standard deviations and its variance within 3%, or it warns. Past 8,000
            observations, "auto" takes it in up to three dimensions, and otherwise iterates.
        tol: The relative residual that the iterative solver must reach.
        memory_limit: The most bytes that a dense matrix may take.

    Raises:
        ValueError: If repeated noise-free points disagree, the data cannot determine the drift, or the
            kernel is not positive definite on them.

    Warns:
        AccuracyWarning: If the system is too ill-conditioned to fit the data to 1e-6 of their size.

    Examples:
        >>> import torchrf as rf
        >>> values = rf.Observation([0.0, 1.0], [0.0, 0.0])
        >>> slope = rf.Observation([0.0], [1.0], op=rf.Partial((1,)))
        >>> post = rf.condition(rf.MaternKernel(nu=2.5), values, slope)
        >>> round(post.mean([0.0], rf.Partial((1,))).item(), 6)
        1.0
    """
    return Posterior(Kriging(kernel, observations, mean, drift, solver, tol, memory_limit))
