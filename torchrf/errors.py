"""What torchrf raises and warns with."""


class ToleranceError(ValueError):
    """A method cannot reach `tol`. The message names the error reached and a remedy."""


class SmoothnessError(ValueError):
    """More derivatives were asked for than the kernel has."""


class MemoryLimitError(ToleranceError):
    """The work would need more than `memory_limit` bytes, and was refused before it allocated them."""


class AccuracyWarning(UserWarning):
    """A result lies outside what the promise covers."""
