"""The ends of a scalar distribution's support."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    Distribution,
    MixtureSameFamily,
    TransformedDistribution,
    VonMises,
    constraints,
)

from torchrf._core.devices import call_user, to_precise

End = Tensor | float | None


def bounds(distribution: Distribution) -> tuple[End, End]:
    """The least and the greatest value, each None where there is none."""
    if isinstance(distribution, VonMises):
        # Torch states the whole line, but wraps its draws.
        return -math.pi, math.pi
    if isinstance(distribution, MixtureSameFamily):
        low, high = bounds(distribution.component_distribution)
        low = low.amin(-1) if isinstance(low, Tensor) else low
        return low, high.amax(-1) if isinstance(high, Tensor) else high
    if type(distribution).support is TransformedDistribution.support:
        assert isinstance(distribution, TransformedDistribution)
        # Torch states the last transform's codomain, which forgets the ends of the base.
        ends = bounds(distribution.base_dist)
        for transform in distribution.transforms:
            ends = _mapped(ends, transform)
        return ends
    return _ends(distribution.support)


def is_discrete(distribution: Distribution) -> bool:
    """Whether its support is a set of separate values."""
    support = distribution.support
    return support is not None and support.is_discrete


def interval(low: End, high: End) -> constraints.Constraint:
    """The constraint with these ends."""
    if low is None:
        return constraints.real if high is None else constraints.less_than(high)
    return constraints.greater_than_eq(low) if high is None else constraints.interval(low, high)


def _ends(constraint: Any) -> tuple[End, End]:
    return getattr(constraint, "lower_bound", None), getattr(constraint, "upper_bound", None)


def _mapped(ends: tuple[End, End], transform: Any) -> tuple[End, End]:
    widest = _ends(transform.codomain)
    if ends[0] is None and ends[1] is None:
        return widest
    try:
        falling = bool((torch.as_tensor(transform.sign) < 0).all())
    except NotImplementedError:
        return widest

    def image(end: End, otherwise: End) -> End:
        if end is None:
            return otherwise
        if isinstance(transform, AffineTransform):
            return transform.loc + transform.scale * end
        point = end if isinstance(end, Tensor) else torch.tensor(end, dtype=torch.float64, device="cpu")
        value = call_user(transform, to_precise(point))
        return value if value.isfinite().all() else otherwise

    low, high = ends[::-1] if falling else ends
    return image(low, widest[0]), image(high, widest[1])
