"""Laws of the independent coefficients z, standardised to mean 0 and variance 1."""

import math
from typing import Any

import torch
from torch import Tensor


class Law:
    """A law of mean 0 and variance 1."""

    name = "normal"
    is_normal = True

    def sample(
        self,
        shape: tuple[int, ...],
        dtype: torch.dtype,
        device: torch.device,
        generator: torch.Generator | None,
    ) -> Tensor:
        """Independent draws."""
        if dtype == torch.float64 and device.type == "cpu" and math.prod(shape) >= 2**16:
            # The inverse CDF is vectorised, unlike float64 `randn`. The half step keeps it off ±1.
            uniform = torch.rand(shape, dtype=dtype, device=device, generator=generator)
            return uniform.mul_(2).sub_(1 - 2.0**-53).erfinv_().mul_(math.sqrt(2))
        return torch.randn(shape, dtype=dtype, device=device, generator=generator)


def as_law(coefficients: Any) -> Law:
    """The law that `coefficients=` names."""
    if isinstance(coefficients, Law):
        return coefficients
    if coefficients == "normal":
        return Law()
    raise ValueError(f"unknown coefficients {coefficients!r}")
