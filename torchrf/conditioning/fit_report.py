"""What a fit found."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchrf.io import stored

_MOST_ROWS = 9


@stored("report/fit", tensors="estimates standard_errors", numbers="converged", text="likelihood doubts")
@dataclass(frozen=True)
class FitReport:
    """The result of `fit`, as `post.fit_report`. It is a record, and does not follow the kernel.

    Attributes:
        estimates: The fitted values by name, in natural units and in the parameters' shapes.
        standard_errors: From the Fisher information. Infinite for a value that the data do not determine; NaN for
            one on a bound, and for all if more than 48 numbers were fitted.
        converged: Whether the search ended at a maximum, and not for want of steps, on a slope or against a bound.
        likelihood: Which was maximised: "dense" or "sparse".
        doubts: The words of the fit's warnings.

    Examples:
        >>> import torch
        >>> import torchrf as rf
        >>> x = torch.linspace(0, 6, 60)
        >>> post = rf.fit(rf.scaled(rf.RBFKernel(), 1.0), rf.Observation(x, x.sin() + 0.1 * torch.randn(60)))
        >>> list(post.fit_report.standard_errors), post.fit_report.converged
        (['outputscale', 'base_kernel.lengthscale', 'noise'], True)
    """

    estimates: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    converged: bool
    likelihood: str
    doubts: tuple[str, ...] = ()

    def table(self, log_likelihood: float | None = None) -> str:
        """Each parameter with its standard error, any log-likelihood that is given, and the verdict."""
        rows = [("parameter", "estimate", "standard error")]
        for name, values in self.estimates.items():
            if values.numel() > _MOST_ROWS:
                rows.append((name, f"{values.numel()} values", ""))
                continue
            pairs = zip(values.flatten().tolist(), self.standard_errors[name].flatten().tolist(), strict=True)
            for index, (value, error) in enumerate(pairs):
                label = f"{name}[{index}]" if values.numel() > 1 else name
                rows.append((label, _to_its_digits(value, error), _in_words(error)))
        if log_likelihood is not None:
            rows.append(("log-likelihood", f"{log_likelihood:.3f}", ""))
        rows.append(("converged", "yes" if self.converged else "no", ""))
        first, second, third = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [f"{a:<{first}}  {b:>{second}}  {c:>{third}}".rstrip() for a, b, c in rows]
        return "\n".join([*lines, *[f"warning: {doubt}" for doubt in self.doubts]])

    def __str__(self) -> str:
        return self.table()


def _to_its_digits(value: float, error: float) -> str:
    """Four digits, or as many as reach the error's second."""
    digits = math.ceil(math.log10(abs(value) / error)) + 2 if 0 < error < abs(value) < math.inf else 0
    return f"{value:.{max(4, digits)}g}"


def _in_words(error: float) -> str:
    if math.isnan(error):
        return "not available"
    return "not determined" if math.isinf(error) else f"{error:.3g}"
