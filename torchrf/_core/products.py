"""Matrix products that keep the digits of float32, whatever TF32 or autocast would do to them.

Those round each factor to 8 or 11 bits, which ruins derivatives and differences of neighbours. Neither touches
float64, so where they may act, a product is taken in that, and its backward pass with it. Torch's settings belong
to the whole process, and are only read.
"""

import torch
from torch import Tensor

from torchrf._core.devices import has_float64
from torchrf._core.execution import under_autocast, untraced

# These round only if torch's settings allow it. Others, such as TPUs, may do so by themselves.
_FOLLOW_SETTINGS = ("cpu", "cuda", "mps", "meta")


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, in their dtype. See `may_round`."""
    if left.dtype not in (torch.float32, torch.complex64) or not may_round(left.device):
        return left @ right
    wide = torch.complex128 if left.is_complex() else torch.float64
    return (left.to(wide) @ right.to(wide)).to(left.dtype)


def may_round(device: torch.device, rounds_unasked: bool = True) -> bool:
    """Whether float32 products may lose digits on a device that could take them in float64 instead.

    Args:
        rounds_unasked: What to assume of a device that we do not know; `is_seen_to_round` can tell.
    """
    unasked = rounds_unasked and device.type not in _FOLLOW_SETTINGS
    return (unasked or under_autocast() or _is_allowed(device.type)) and has_float64(device)


def is_seen_to_round(device: torch.device) -> bool:
    """Try a product on a device that we do not know. This waits for it."""
    if device.type in _FOLLOW_SETTINGS:
        return False
    factor = torch.full((32, 32), 1 + 2.0**-13, dtype=torch.float32, device=device)
    return bool((factor @ factor).min() <= 32)


@untraced
def _is_allowed(kind: str) -> bool:
    if not hasattr(torch.backends, "fp32_precision"):
        # Before torch 2.9.
        return torch.get_float32_matmul_precision() != "highest"
    # These also reflect the older switches, whose own getters raise once the two kinds have been mixed.
    backend = torch.backends.mkldnn if kind == "cpu" else torch.backends.cuda
    return backend.matmul.fp32_precision not in ("ieee", "none")
