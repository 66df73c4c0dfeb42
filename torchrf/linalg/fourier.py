"""Spectra that every FFT library reads alike."""

import torch
from torch import Tensor

from torchrf._core.execution import eager


def hermitian(spectrum: Tensor, length: int) -> Tensor:
    """The input of `irfft(·, length)` without the imaginary parts of the bins that are their own mirror image.

    The CPU ignores those, but cuFFT leaves the result undefined. The spectrum must be a temporary: where it can
    be, it is changed in place, unseen by autograd, which gives those parts no gradient anyway.
    """
    if not spectrum.is_complex():
        return spectrum
    own_images = slice(None, None, length // 2 if length % 2 == 0 else length)
    if eager() and torch.autograd.forward_ad.unpack_dual(spectrum).tangent is None:
        spectrum.detach().imag[..., own_images].zero_()
        return spectrum
    bins = torch.arange(spectrum.shape[-1], device=spectrum.device)
    return torch.complex(spectrum.real, spectrum.imag * (bins % own_images.step > 0))
