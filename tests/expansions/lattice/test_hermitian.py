"""cuFFT leaves an inverse real FFT undefined unless its input is Hermitian, so every such input is watched."""

import gpytorch
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchrf as rf
from torchrf.diagnostics import variogram
from torchrf.linalg.fourier import hermitian


class Watch(TorchDispatchMode):
    """Notes how much of each spectrum is lost on the way to real values and back, in units of rounding."""

    def __init__(self):
        super().__init__()
        self.excess = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation is torch.ops.aten._fft_c2r.default and args[0].numel():
            spectrum, axes, length = args[0].cpu(), args[1], args[3]
            sizes = [*(spectrum.shape[axis] for axis in axes[:-1]), length]
            kept = torch.fft.rfftn(torch.fft.irfftn(spectrum, sizes, axes), dim=axes)
            scale = spectrum.abs().max() * torch.finfo(spectrum.dtype).eps
            self.excess.append(float((kept - spectrum).abs().max() / scale))
        return operation(*args, **(kwargs or {}))


def matern(lengthscale=0.1):
    return rf.MaternKernel(2.5, lengthscale)


FIELDS = {
    "line": lambda: rf.RandomField(matern(), rf.Grid(50), method="fft"),
    "split": lambda: rf.RandomField(matern(0.2), rf.Grid((64, 57)), method="fft"),
    "odd torus": lambda: rf.RandomField(matern(), rf.Grid((6, 7, 5), periodic=True), method="fft"),
    "box": lambda: rf.RandomField(matern([0.1, 0.2]), rf.Box([0, 0], [1, 1]), method="fft"),
    "compact": lambda: rf.RandomField(
        rf.WendlandKernel(1, 3, lengthscale=0.3), rf.Grid((12, 9)), method="fft"
    ),
    "convolution": lambda: rf.RandomField(matern(), rf.Grid((12, 9)), method="convolution"),
    "lanczos": lambda: rf.RandomField(matern(), rf.Grid((12, 9)), method="lanczos"),
}


@pytest.mark.parametrize("name", FIELDS)
def test_planning_drawing_and_backward(name):
    with Watch() as watch:
        field = FIELDS[name]()
        paths, x = field.rsample((2,)), field.domain.probes(5).float()
        values = paths(x) if name == "box" else paths.values() + paths(x).sum()
        values.square().sum().backward()
        field.covariance(x)
    assert max(watch.excess, default=0) < 50 and (watch.excess or name == "lanczos")


def test_a_variogram_and_a_posterior_on_a_grid():
    grid, x = rf.Grid((40, 30)), torch.rand(9, 2)
    with Watch() as watch:
        posterior = rf.condition(
            gpytorch.kernels.ScaleKernel(matern()), rf.Observation(x, x[:, 0], noise=0.1)
        )
        variogram(posterior.field(grid).sample((2,)).values(), grid)
    assert 0 < max(watch.excess) < 50


@pytest.mark.parametrize("length", [1, 2, 5, 6])
def test_values_and_derivatives_stay_in_every_mode(length):
    z, tangent = torch.randn(2, 3, length // 2 + 1, dtype=torch.complex64)

    def synthesize(z):
        return torch.fft.irfft(hermitian(z * 1, length), length)

    def plain(z):
        return torch.fft.irfft(z.cpu(), length).to(z.device)

    with Watch() as watch:
        values, derivative = torch.func.jvp(synthesize, (z,), (tangent,))
        (gradient,) = torch.autograd.grad(synthesize(z.requires_grad_()).square().sum(), z)
    assert max(watch.excess) < 50
    torch.testing.assert_close((values, derivative), (plain(z), plain(tangent)))
    torch.testing.assert_close(gradient, torch.autograd.grad(plain(z).square().sum(), z)[0])
