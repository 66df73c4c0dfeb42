"""One way to plan, as the chooser sees it."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

from torchrf.expansions.base import Accuracy, Expansion, Request


@dataclasses.dataclass
class Candidate:
    """One way to plan.

    Attributes:
        method: The method that it uses.
        estimate: Gives its seconds. An estimate can take longer than a small job, so it is made only if it may win.
        build: Makes the plan and measures it, or raises `ToleranceError`.
        note: What the report should say of it.
    """

    method: type[Expansion]
    estimate: Callable[[], float]
    build: Callable[[], tuple[Expansion, Accuracy]]
    note: str = ""
    seconds_cache: float | None = None

    @classmethod
    def of(cls, method: type[Expansion], request: Request, options: Mapping[str, Any]) -> "Candidate":
        """A method applied to the request as it stands. One that does not support it takes for ever."""

        def estimate() -> float:
            return method.cost(request) if method.supports(request) else math.inf

        return cls(method, estimate, lambda: method.plan(request, **options))

    @property
    def name(self) -> str:
        return self.method.method

    @property
    def seconds(self) -> float:
        if self.seconds_cache is None:
            self.seconds_cache = self.estimate()
        return self.seconds_cache
