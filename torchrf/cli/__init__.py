"""The `torchrf` command."""

import contextlib
import importlib
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from torchrf.cli._arguments import UsageError, parse

__all__ = ["main"]

# The library's remedies, as the command's user would apply them.
_AS_FLAGS = {"memory_limit": "--memory-limit", "a domain with dtype=torch.float64": "--dtype float64"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's.

    Returns:
        The exit status: 0, 2 for bad arguments, 1 for a failed run, and 128 + the signal for a stopped one.
    """
    try:
        with _stoppable(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            flags = parse(argv)
            # Only now, since it imports torch.
            importlib.import_module("torchrf.cli._sample").sample(flags)
    except (UsageError, ValueError, TypeError) as error:
        _tell("error", error)
        return 2
    except (OSError, MemoryError, RuntimeError) as error:
        _tell("error", str(error) or "out of memory")
        return 1
    except Exception as error:
        _tell("error", f"the run failed with {type(error).__name__}: {error}")
        return 1
    except KeyboardInterrupt as stop:
        _tell("stopped", "no unfinished file was kept")
        return 128 + (stop.args[0] if stop.args else signal.SIGINT)
    return 0


def _tell(kind: str, message: object) -> None:
    """Print a message as one sentence on one line."""
    sentence = "; ".join(" ".join(str(message).split()).removesuffix(".").split(". "))
    sentence = re.sub(r"; [A-Z][a-z]+ ", lambda start: start[0].lower(), sentence)
    for words, flag in _AS_FLAGS.items():
        sentence = sentence.replace(words, flag)
    print(f"torchrf: {kind}: {sentence}", file=sys.stderr)


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    """Treat a request to terminate like Ctrl-C, so that drafts are removed."""

    def stop(number: int, _: Any) -> None:
        raise KeyboardInterrupt(number)

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, stop))
        yield
