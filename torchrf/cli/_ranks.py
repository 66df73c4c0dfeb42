"""The processes that torchrun started, or this one alone."""

import contextlib
import datetime
import importlib
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from torch import distributed

T = TypeVar("T")


class Ranks:
    """This process's place among `size`."""

    def __init__(self) -> None:
        launched = "RANK" in os.environ and "MASTER_ADDR" in os.environ
        self.size = int(os.environ.get("WORLD_SIZE", "1")) if launched else 1
        self.rank = int(os.environ["RANK"]) if self.size > 1 else 0

    @contextlib.contextmanager
    def joined(self) -> Iterator[None]:
        """A block in which the ranks can exchange data."""
        with contextlib.ExitStack() as stack:
            if self.size > 1:
                # Imported later, it would keep the group in default arguments, and its threads could abort the exit.
                importlib.import_module("torch.distributed.nn")
                # Ranks wait for each other's planning and last shard, however long those take.
                distributed.init_process_group("gloo", timeout=datetime.timedelta(days=7))
                stack.callback(distributed.destroy_process_group)
            yield

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Every rank's result. If one refuses its work, all do, so that none is left waiting."""
        if self.size == 1:
            return [work()]
        results: list[Any] = [None] * self.size
        try:
            own: Any = work()
        except (ValueError, TypeError, OSError) as error:
            own = error
        try:
            distributed.all_gather_object(results, own)
        except RuntimeError as error:
            raise OSError("another rank has stopped; repeat the command to resume") from error
        for result in results:
            if isinstance(result, Exception):
                raise result
        return results
