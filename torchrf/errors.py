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
    """More derivatives were asked for than the kernel has.

    Examples:
        >>> import torchrf as rf
        >>> rf.RandomField(rf.MaternKernel(nu=0.5), rf.Box(0, 1), derivatives=1)
        Traceback (most recent call last):
        torchrf.errors.SmoothnessError: derivatives=1 needs a kernel of smoothness ν > 1, but this one has ν = 0.5
    """


class MemoryLimitError(ToleranceError):
    """The work would need more than `memory_limit` bytes, and was refused before it allocated them.

    Examples:
        >>> import torchrf as rf
        >>> rf.RandomField(rf.MaternKernel(), rf.Grid((10**5, 10**5)))  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        torchrf.errors.MemoryLimitError: a grid of shape (100000, 100000) needs about ...
    """


class AccuracyWarning(UserWarning):
    """A result lies outside what the promise covers.

    Examples:
        To make it an error:

        >>> import warnings, torchrf as rf
        >>> f = rf.RandomField(rf.MaternKernel(lengthscale=0.3), rf.Box(0, 1)).sample()
        >>> with warnings.catch_warnings(action="error", category=rf.AccuracyWarning):
        ...     f([5.0])  # doctest: +IGNORE_EXCEPTION_DETAIL
        Traceback (most recent call last):
        torchrf.errors.AccuracyWarning: outside the domain
    """


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's own line."""
    warn(message, AccuracyWarning)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    # contextlib's frames come from context managers that decorate our functions.
    ours = "torchrf", "torch", "contextlib"
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
