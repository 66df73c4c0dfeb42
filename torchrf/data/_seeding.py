"""A random stream of its own for each seed and index."""

import contextlib
import hashlib
from collections.abc import Iterable, Iterator

import numpy as np
import torch

# Where the Mersenne Twister's 624 words lie in a CPU generator's state, a layout that checkpoints rely on.
_WORDS = slice(3, 3 + 624)


def generators(
    seed: int, indices: Iterable[int], purpose: str, device: torch.device
) -> Iterator[torch.Generator]:
    """One generator, set in turn to the start of each index's stream.

    On the CPU `manual_seed` keeps only 32 bits, so two of 10⁵ items would probably be equal. The whole state is
    filled from a hash instead.
    """
    on_cpu = device.type in ("cpu", "meta")
    generator = torch.Generator("cpu" if on_cpu else device).manual_seed(0)
    state = generator.get_state()
    words = state.numpy().view(np.uint64)[_WORDS]
    for index in indices:
        key = hashlib.shake_128(f"{purpose} {seed} {index}".encode())
        if on_cpu:
            words[:] = np.frombuffer(key.digest(4 * len(words)), "<u4")
            yield generator.set_state(state)
        else:
            yield generator.manual_seed(int.from_bytes(key.digest(8), "little"))


@contextlib.contextmanager
def as_global(generator: torch.Generator) -> Iterator[None]:
    """A block in which torch's global CPU stream is this one, for distributions, which take no generator."""
    with torch.random.fork_rng(devices=[]):
        torch.set_rng_state(generator.get_state())
        yield
