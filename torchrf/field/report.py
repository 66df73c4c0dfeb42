"""What a field says about itself."""

import textwrap
from dataclasses import dataclass

import torch

from torchrf._core.caching import cached
from torchrf.field.cumulants import Remainder, remainder, washed_out_remark
from torchrf.field.path_map import PathMap
from torchrf.io import stored


@stored(
    "report/field",
    numbers="num_coefficients error is_bound tol [skewness?] [excess_kurtosis?]",
    text="method reason",
)
@dataclass(frozen=True, repr=False)
class Report:
    """Which method a field uses, and how far its paths' covariance is from the kernel.

    Attributes:
        method: The method's name.
        num_coefficients: m, the length of z.
        error: The largest |covariance of the paths − kernel| on the domain, relative to the largest variance.
        is_bound: Whether `error` is a bound; otherwise it is an estimate.
        reason: Why this method, and whatever else a user should know about the plan.
        tol: The error that was allowed.
        skewness: The median over the domain of the skewness of a point's value, from the basis at some points.
        excess_kurtosis: Likewise. Both are 0 for a Gaussian field, and None if paths are not linear in z.

    Examples:
        >>> import torchrf as rf
        >>> report = rf.RandomField(rf.MaternKernel(), rf.Grid((64, 64)), method="fft").report
        >>> report.method, report.error <= report.tol
        ('fft', True)
    """

    method: str
    num_coefficients: int
    error: float
    is_bound: bool
    reason: str
    tol: float
    skewness: float | None = None
    excess_kurtosis: float | None = None

    def __repr__(self) -> str:
        lines = [
            f"method        {self.method}",
            f"coefficients  {self.num_coefficients:,}",
            f"error         {self.error:.2e} ({'a bound' if self.is_bound else 'an estimate'}; tol={self.tol:g})",
        ]
        if self.skewness is not None and abs(self.skewness) >= 1e-3:
            lines.append(f"skewness      {self.skewness:.2g} (the median over points)")
        if self.excess_kurtosis:
            lines.append(f"kurtosis      {self.excess_kurtosis:.2g} (excess; the median over points)")
        reason = textwrap.fill(self.reason, 100, initial_indent="reason        ", subsequent_indent=" " * 14)
        return "\n".join([*lines, reason])


def report_on(paths: PathMap) -> Report:
    """That of a field, at its kernel's present parameters."""
    job, plan, expansion = paths.job, paths.cache.plan, paths.expansion
    measured = paths.cache.measure(job)

    @torch.no_grad()
    def probed() -> Remainder:
        return remainder(job, expansion, paths.frozen()[1])

    accuracy, reason, left = (measured or plan).accuracy, plan.reason, Remainder(None, None, False)
    if job.law.is_normal and expansion.linear:
        left = Remainder(0.0, 0.0, False)
    elif measured is not None and not job.law.is_normal:
        left = cached(measured, "remainder_cache", probed)
    if left.washed_out:
        reason += "; " + washed_out_remark(job.law, expansion, left)
    error, size = accuracy.error + job.request().rounding, expansion.num_coefficients
    figures = left.skewness, left.excess_kurtosis
    return Report(expansion.method, size, error, accuracy.is_bound, reason, job.tol, *figures)
