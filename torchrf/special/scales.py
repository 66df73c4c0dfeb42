"""Functions of a squared distance s that behave like powers of s near 0: their tables, and their poles."""

import math

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf.special.tables import PIECES, differentiated

LOG2_E = math.log2(math.e)

# Tables run along the position _STRETCH / (_POLE − ln s), in cells. That spends few cells on the long, plain
# stretch of tiny s, and leaves the first cell to s = 0 alone.
_POLE = 36.0
_STRETCH = 1024.0


def cells_up_to(largest: float) -> int:
    """How many cells a table needs to reach s = `largest`."""
    return math.ceil(_STRETCH / (_POLE - math.log(largest)))


def log_s_at(positions: Tensor) -> Tensor:
    """ln s at positions past the first cell."""
    return _POLE - _STRETCH / positions.clamp(min=1.0)


def position_of(s: Tensor, largest: float) -> Tensor:
    """Where to look up min(s, largest), in pieces and in the precise dtype."""
    s = s.to(precise_dtype(s.device)).clamp(max=largest)
    if differentiated(s):
        zero = s == 0
        return torch.where(zero, 0.0, _STRETCH * PIECES / (_POLE - torch.where(zero, 1.0, s).log()))
    gap = torch.sub(s.new_full((), _POLE), s.log2_(), alpha=1 / LOG2_E, out=s)
    return torch.div(s.new_full((), _STRETCH * PIECES), gap, out=gap)


def largest_power(dtype: torch.dtype) -> float:
    """log2 of the cap on a derivative that is infinite at 0, with room left for the factors it meets."""
    return 0.75 * math.log2(torch.finfo(dtype).max)


def off_the_pole(s: Tensor, exponent: float) -> Tensor:
    """s, raised where its power `exponent` would pass the cap."""
    floor = 2.0 ** (largest_power(s.dtype) / exponent) if exponent < 0 else 0.0
    return s.clamp(min=max(floor, torch.finfo(s.dtype).tiny))


def power(s: Tensor, exponent: float) -> Tensor:
    """s ≥ 0 to any power, capped, and 0 at s = 0."""
    base = off_the_pole(s, exponent)
    if 2 * exponent % 1 or abs(exponent) > 16:
        # Twice as fast as torch.pow.
        return (base.log2() * exponent).exp2() * s.sign()
    if exponent % 1:
        base, exponent = base.sqrt(), 2 * exponent
    base = base if exponent >= 0 else base.reciprocal()
    result = s.sign()
    for position, bit in enumerate(bin(int(abs(exponent)))[:1:-1]):
        base = base * base if position else base
        result = result * base if bit == "1" else result
    return result
