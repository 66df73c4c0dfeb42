"""Plan, measure, tighten: the one loop by which every method reaches `tol`."""

import math
from collections.abc import Callable
from typing import TypeVar

from torchrf.errors import MemoryLimitError
from torchrf.expansions.base import Accuracy, Request

Plan = TypeVar("Plan")
Setting = TypeVar("Setting")

# Tightening is given up after this many attempts in a row that each leave over this share of the best excess.
PATIENCE, NO_GAIN = 4, 0.98


def refine(
    request: Request,
    method: str,
    attempt: Callable[[Setting], tuple[Plan, Accuracy]],
    first: Setting,
    tighten: Callable[[Setting, Accuracy], Setting | None],
    remedy: str,
    patience: float = PATIENCE,
) -> tuple[Plan, Accuracy]:
    """The first plan whose measured accuracy reaches `tol`.

    Args:
        request: The job.
        method: The method's name, for the error.
        attempt: Makes a plan from a setting, such as a size or a tolerance, and measures it.
        first: The first setting.
        tighten: The setting to try after one that reached only this accuracy; None if none would help.
        remedy: What the user can do if no plan reaches `tol`.
        patience: More than the default, for an error that stays level before it falls.

    Raises:
        ToleranceError: With the best accuracy that was reached. A `MemoryLimitError` if memory ended the search.
    """
    setting: Setting | None = first
    best, least_excess, without_gain = Accuracy(math.inf, False), math.inf, 0
    while setting is not None and without_gain < patience:
        try:
            plan, accuracy = attempt(setting)
        except MemoryLimitError as failure:
            if math.isinf(least_excess):
                raise
            message = f"{request.out_of_reach(method, best, remedy)}. Going further, {failure}"
            raise MemoryLimitError(message) from None
        excess = request.excess(accuracy)
        if excess <= 1:
            return plan, accuracy
        without_gain = 0 if excess < NO_GAIN * least_excess else without_gain + 1
        if excess < least_excess:
            best, least_excess = request.with_margin(accuracy), excess
        setting = tighten(setting, accuracy)
    raise request.out_of_reach(method, best, remedy)
