"""Kernel matrices, their gradients and their derivatives. Points are uniform in the unit cube, in float64.

Each time includes making the kernel and, for a real ν or κ, building its table.
"""

from collections.abc import Callable, Iterator

import gpytorch
import mpmath
import torch
from sklearn.gaussian_process.kernels import Matern
from torch import Tensor

import torchrf as rf
from benchmarks.harness import Row, best_time, per_call
from torchrf.special import constants

LENGTHSCALE = 0.1


def _points(count: int, dim: int, device: torch.device) -> Tensor:
    torch.set_default_dtype(torch.float64)
    return torch.rand(count, dim, device=device)


def _dense(make: Callable[[], gpytorch.kernels.Kernel], x: Tensor) -> Callable[[], Tensor]:
    def work() -> Tensor:
        constants.clear_cache()
        with torch.no_grad():
            return make().to(x.device)(x).to_dense()

    return work


def _matern(nu: float, r: mpmath.mpf, lengthscale: float = LENGTHSCALE) -> mpmath.mpf:
    z = mpmath.sqrt(2 * nu) * r / lengthscale
    return 2 * (z / 2) ** nu * mpmath.besselk(nu, z) / mpmath.gamma(nu)


def _error(matrix: Tensor, x: Tensor, exact: Callable[[mpmath.mpf], mpmath.mpf]) -> float:
    """The largest error against mpmath at the first point's 20 nearest neighbours, relative to the variance."""
    distances, columns = (x - x[0]).norm(dim=-1).topk(21, largest=False)
    with mpmath.workdps(30):
        wanted = [float(exact(mpmath.mpf(r))) for r in distances[1:].tolist()]
    return float((matrix[0, columns[1:]] - matrix.new_tensor(wanted)).abs().max() / matrix[0, 0])


def bench_matern(device: torch.device) -> Iterator[Row]:
    x = _points(2000, 2, device)
    ours = _dense(lambda: rf.MaternKernel(1.3, LENGTHSCALE), x)
    results, on_host = [], x.cpu().numpy()
    peer_time = best_time(lambda: results.append(Matern(LENGTHSCALE, nu=1.3)(on_host)), 1)
    errors = [
        _error(torch.as_tensor(k, device=device), x, lambda r: _matern(1.3, r)) for k in (ours(), *results)
    ]
    job = "Matérn matrix, ν = 1.3, 2,000 x 2,000"
    yield Row(job, best_time(ours, 10), errors[0], "scikit-learn", peer_time, errors[1], "6x")


def bench_gradient(device: torch.device) -> Iterator[Row]:
    for dim in (2, 5):
        x = _points(1000, dim, device)
        ours = _dense(lambda: rf.GradientKernel(rf.MaternKernel(2.5, LENGTHSCALE)), x)
        peer = _dense(lambda: gpytorch.kernels.Matern52KernelGrad().initialize(lengthscale=LENGTHSCALE), x)
        results = []
        peer_time = best_time(lambda: results.append(peer()), 2)  # noqa: B023
        gap = float((ours() - results[0]).abs().max() / results[0].max())
        results.clear()
        job = f"values and gradients, Matérn 5/2, 1,000 points, d = {dim}"
        yield Row(job, best_time(ours), f"{gap:.1e} from the peer", "Matern52KernelGrad", peer_time, "", "4x")


def bench_backward(device: torch.device) -> Iterator[Row]:
    x = _points(2000, 2, device)
    weights = torch.randn(2000, 2000, device=device)
    kernels = (
        rf.MaternKernel(2.5, LENGTHSCALE),
        gpytorch.kernels.MaternKernel(2.5).initialize(lengthscale=LENGTHSCALE),
    )
    figures = []
    kernels = [kernel.to(device) for kernel in kernels]
    steps = [lambda kernel=kernel: kernel(x).to_dense().backward(weights) for kernel in kernels]
    for kernel, seconds in zip(kernels, per_call(1, *steps), strict=True):
        figures += [seconds, _error(kernel(x).to_dense().detach(), x, lambda r: _matern(2.5, r))]
    yield Row("Matérn 5/2, 2,000 x 2,000, forward and backward", *figures[:2], "GPyTorch", *figures[2:], "1x")


def bench_wendland(device: torch.device) -> Iterator[Row]:
    x = _points(2000, 2, device)
    kappa, mu, radius = 1.3, 3.0, 0.5
    ours = _dense(lambda: rf.WendlandKernel(kappa, mu, radius), x)
    peer = _dense(lambda: rf.MaternKernel(1.3, LENGTHSCALE), x)

    def exact(r: mpmath.mpf) -> mpmath.mpf:
        t = r / radius
        integral = mpmath.quad(lambda u: u * (u * u - t * t) ** (kappa - 1) * (1 - u) ** mu, [t, 1])
        return integral.real / mpmath.beta(2 * kappa, mu + 1)

    errors = _error(ours(), x, exact), _error(peer(), x, lambda r: _matern(1.3, r))
    job = "Wendland matrix, κ = 1.3, 2,000 x 2,000"
    yield Row(
        job, best_time(ours, 7), errors[0], "our Matérn, ν = 1.3", best_time(peer, 7), errors[1], "0.67x"
    )


def bench_laplacian(device: torch.device) -> Iterator[Row]:
    x = _points(2000, 2, device)
    ours = _dense(lambda: rf.OperatorKernel(rf.MaternKernel(4.5, LENGTHSCALE), rf.Laplacian()), x)
    peer = _dense(lambda: rf.MaternKernel(4.5, LENGTHSCALE), x)

    def exact(r: mpmath.mpf) -> mpmath.mpf:
        _, first, second, third, fourth = mpmath.diffs(lambda t: _matern(4.5, t), r, 4)
        return fourth + 2 * third / r - second / r**2 + first / r**3

    errors = _error(ours(), x, exact), _error(peer(), x, lambda r: _matern(4.5, r))
    job = "Laplacian on both sides of Matérn 9/2, 2,000 x 2,000"
    yield Row(job, best_time(ours, 7), errors[0], "the plain kernel", best_time(peer, 7), errors[1], "0.25x")
