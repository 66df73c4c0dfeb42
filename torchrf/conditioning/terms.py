"""Which summands of a frozen kernel belong to a part of the user's kernel."""

from typing import Any

from gpytorch.kernels import AdditiveKernel, Kernel, LCMKernel, ScaleKernel

from torchrf.covariance.normal_form import summands
from torchrf.kernels import freeze


def find_term(kernel: Kernel, term: Any) -> list[int]:
    """The places in the kernel's `summands` of one of its terms, or of a sum of them."""
    if not isinstance(term, Kernel):
        raise TypeError(
            f"term must be one of the kernel's own terms, such as post.kernel.kernels[0]; got {type(term).__name__}"
        )
    found, name = _places(kernel, term, 0), type(term).__name__
    if len(found) == 1:
        return list(found[0])
    if found:
        raise ValueError(f"this {name} is in {len(found)} terms of the sum; give the term that holds it")
    if any(part is term for part in kernel.modules()):
        raise ValueError(
            f"this {name} is not a term of a sum: it lies inside a product or another kernel. Give the whole term"
        )
    if type(term) is AdditiveKernel and len(term.kernels):
        # GPyTorch's + dissolves the sums that it is given.
        places = sorted(place for part in term.kernels for place in find_term(kernel, part))
        if len(set(places)) < len(places):
            raise ValueError("this sum holds a term twice")
        return places
    raise ValueError(
        f"this {name} is not a term of the posterior's kernel. Give the very object, such as "
        "post.kernel.kernels[0], and not a copy"
    )


def _places(kernel: Kernel, term: Kernel, start: int) -> list[range]:
    """Each run of summands that is the term, counting the kernel's from `start`."""
    if kernel is term:
        return [range(start, start + _count(kernel))]
    parts = []
    if isinstance(kernel, AdditiveKernel):
        parts = list(kernel.kernels)
    elif isinstance(kernel, LCMKernel):
        parts = list(kernel.covar_module_list)
    elif isinstance(kernel, ScaleKernel):
        parts = [kernel.base_kernel]
    counts = [_count(part) for part in parts]
    if not parts or sum(counts) != _count(kernel):
        # A subclass with a `forward` of its own is not taken apart.
        return []
    return [run for k, part in enumerate(parts) for run in _places(part, term, start + sum(counts[:k]))]


def _count(kernel: Kernel) -> int:
    return len(summands(freeze(kernel)))
