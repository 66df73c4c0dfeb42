"""What a field says about itself."""

import textwrap
from dataclasses import dataclass

from torchrf._core.caching import cached
from torchrf.field.cumulants import remark_on_law
from torchrf.field.path_map import PathMap
from torchrf.io import stored


@stored("report/field", numbers="num_coefficients error is_bound tol", text="method reason")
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

    def __repr__(self) -> str:
        lines = [
            f"method        {self.method}",
            f"coefficients  {self.num_coefficients:,}",
            f"error         {self.error:.2e} ({'a bound' if self.is_bound else 'an estimate'}; tol={self.tol:g})",
            textwrap.fill(self.reason, 100, initial_indent="reason        ", subsequent_indent=" " * 14),
        ]
        return "\n".join(lines)


def report_on(paths: PathMap) -> Report:
    """That of a field, at its kernel's present parameters."""
    job, plan, expansion, measured = (
        paths.job,
        paths.cache.plan,
        paths.expansion,
        paths.cache.measure(paths.job),
    )

    def remark() -> str:
        return remark_on_law(expansion, paths.frozen()[1], expansion.coefficient_law(job.law), job.domain)

    accuracy, reason = (measured or plan).accuracy, plan.reason
    if measured is not None and not job.law.is_normal:
        reason += "; " + cached(measured, "remark_cache", remark)
    error = accuracy.error + job.request().rounding
    return Report(expansion.method, expansion.num_coefficients, error, accuracy.is_bound, reason, job.tol)
