"""What torchrf raises and warns with."""

import inspect
import warnings


class ToleranceError(ValueError):
    """A method cannot reach `tol`. The message names the error reached and a remedy.

    Examples:
        >>> import torchrf as rf
        >>> try:
        ...     rf.RandomField(rf.MaternKernel(), rf.Grid(8), tol=1e-20)
        ... except rf.ToleranceError as error:
        ...     print(str(error).partition(":")[0])
        tol=1e-20 is out of reach
    """


class SmoothnessError(ValueError):
    """More derivatives were asked for than the kernel has."""


class MemoryLimitError(ToleranceError):
    """The work would need more than `memory_limit` bytes, and was refused before it allocated them."""


class AccuracyWarning(UserWarning):
    """A result lies outside what the promise covers."""


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's own line."""
    warn(message, AccuracyWarning)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("torchrf", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
