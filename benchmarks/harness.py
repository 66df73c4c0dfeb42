"""Timing, and the rows of the table."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import torch


@dataclass
class Row:
    """One job, timed for us and for a peer in the same run. Errors are text where they have no number."""

    job: str
    seconds: float
    error: float | str
    peer: str = ""
    peer_seconds: float | None = None
    peer_error: float | str = ""
    target: str = ""

    def cells(self) -> list[str]:
        ratio = f"{self.peer_seconds / self.seconds:.3g}x" if self.peer_seconds else ""
        ours = [self.job, _duration(self.seconds), _error(self.error)]
        return [*ours, self.peer, _duration(self.peer_seconds), _error(self.peer_error), ratio, self.target]


HEADER = ["job", "torchrf", "error", "peer", "peer's time", "peer's error", "speed-up", "target"]


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def _error(error: float | str) -> str:
    return error if isinstance(error, str) else f"{error:.1e}"


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        if torch.accelerator.is_available():
            torch.accelerator.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)
