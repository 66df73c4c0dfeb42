"""Accounting for long work: a limit on it, and a progress bar.

Work is counted in modelled seconds (see `expansions/costs.py`), never by the clock. So a request gets the same plan
on a slow machine as on a fast one, and a seed gives the same paths on every rank of a job.
"""

import contextlib
import contextvars
import dataclasses
import math
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

from torchrf.errors import ToleranceError

# On a terminal, work that has taken this many real seconds shows a bar.
QUIET_SECONDS = 2.0


class OverrunError(ToleranceError):
    """Work was given up, as it would pass its allowance."""


@dataclasses.dataclass
class Account:
    """Modelled seconds: those that may be spent, and those that have been."""

    limit: float
    spent: float = 0.0


_ACCOUNTS: contextvars.ContextVar[tuple[Account, ...]] = contextvars.ContextVar("accounts", default=())
_BAR: contextvars.ContextVar[tqdm | None] = contextvars.ContextVar("bar", default=None)


@contextlib.contextmanager
def allowance(seconds: float) -> Iterator[Account]:
    """A block in which `spend` raises `OverrunError` past this many seconds, or past an outer block's."""
    account = Account(seconds)
    token = _ACCOUNTS.set((*_ACCOUNTS.get(), account))
    try:
        yield account
    finally:
        _ACCOUNTS.reset(token)


@contextlib.contextmanager
def slower(factor: float) -> Iterator[None]:
    """A block whose steps take this many times the seconds that they announce."""
    outer, inner = _ACCOUNTS.get(), Account(remaining() / factor)
    token = _ACCOUNTS.set((inner,))
    try:
        yield
    finally:
        _ACCOUNTS.reset(token)
        for account in outer:
            account.spent += factor * inner.spent


def remaining() -> float:
    """The seconds that may still be spent."""
    return min((account.limit - account.spent for account in _ACCOUNTS.get()), default=math.inf)


def require_time(seconds: float, what: str) -> None:
    """Give up now on work that is foreseen to overrun."""
    if seconds > remaining():
        raise OverrunError(f"{what} would take about {seconds:.2g} s more, so it was given up")


def spend(seconds: float, what: str) -> None:
    """Announce a step before it runs: it is charged to every open allowance, and named on the bar."""
    require_time(seconds, what)
    for account in _ACCOUNTS.get():
        account.spent += seconds
    if (bar := _BAR.get()) is not None:
        bar.set_postfix_str(what, refresh=False)
        bar.update()


@contextlib.contextmanager
def progress(description: str, always: bool = False) -> Iterator[None]:
    """A block whose steps show on a bar: at once if `always`, else on a terminal once it has taken a while."""
    on_terminal = getattr(sys.stderr, "isatty", bool)()
    if _BAR.get() is not None or not (always or on_terminal):
        yield
        return
    # Even a bar that was asked for waits for the first step, so that a request that is refused at once shows none.
    delay = 1e-4 if always else QUIET_SECONDS
    with tqdm(desc=description, unit=" steps", delay=delay, miniters=0, mininterval=0) as bar:
        # One long step announces nothing, so a thread keeps the bar's clock going.
        finished = threading.Event()
        clock = threading.Thread(target=_tick, args=(bar, finished), daemon=True)
        token = _BAR.set(bar)
        clock.start()
        try:
            yield
        finally:
            finished.set()
            clock.join()
            _BAR.reset(token)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """A block in which no bar shows, even on a terminal."""
    token = _BAR.set(tqdm(disable=True))
    try:
        yield
    finally:
        _BAR.reset(token)


def _tick(bar: tqdm, finished: threading.Event) -> None:
    while not finished.wait(0.25):
        bar.update(0)
