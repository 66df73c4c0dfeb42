"""Against sums of only the Fourier modes that the error needs: Matérn 3/2, ℓ = 0.1, the unit square, float32.

Each peer gets the period and the number of modes that are cheapest at our error. That search is not timed.
"""

import math

import numpy as np
import torch

import torchrf as rf
from benchmarks.bench_sampling import LENGTHSCALE, draw_at, draw_in_batches, make_field, matern
from benchmarks.harness import Row, per_call


def powers(period, frequencies):
    """The variance of each mode exp(iω·x)."""
    rate = math.sqrt(3) / LENGTHSCALE
    density = 1.5 / math.pi * rate**3 * (rate**2 + frequencies[:, None] ** 2 + frequencies**2) ** -2.5
    return density * (2 * math.pi / period) ** 2


def errors(period, highest):
    """The largest error at the lags of 256² nodes, and the relative one of a difference of neighbours."""
    lags = torch.linspace(0, 1, 256, dtype=torch.float64)
    frequencies = 2 * math.pi / period * torch.arange(-highest, highest + 1, dtype=torch.float64)
    cosines = torch.cos(lags[:, None] * frequencies)
    drawn, wanted = (
        cosines @ powers(period, frequencies) @ cosines.T,
        matern(torch.hypot(lags[:, None], lags)),
    )
    neighbors = (drawn[0, 0] - drawn[0, 1]) / (wanted[0, 0] - wanted[0, 1]) - 1
    return float((drawn - wanted).abs().max()), abs(float(neighbors))


def fewest_modes(error):
    for highest in range(20, 256):
        for period in np.arange(1.4, 1.9, 0.025):
            if errors(period, highest)[0] <= error:
                return float(period), highest
    raise ValueError(f"no band-limited sum reaches {error}")


def bench_grid(device):
    grid, count = rf.Grid((256, 256), device=device), 1024
    error = make_field(grid).report.error
    period, highest = fewest_modes(error)

    def by_hand():
        frequencies = 2 * math.pi / period * torch.arange(highest + 1, device=device)
        phases = torch.linspace(0, 1, 256, device=device)[:, None] * frequencies[1:]
        modes = torch.cat([torch.ones_like(phases[:, :1]), 2**0.5 * phases.cos(), 2**0.5 * phases.sin()], 1)
        amplitudes = powers(period, torch.cat([frequencies, frequencies[1:]])).sqrt()
        for _ in range(count // 16):
            modes @ (torch.randn(16, *amplitudes.shape, device=device).mul_(amplitudes) @ modes.T)

    ours, peer = per_call(1, lambda: draw_in_batches(grid, count), by_hand)
    peer_error, neighbors = errors(period, highest)
    name = f"{2 * highest + 1}² modes by two matrix products; neighbours' differences {neighbors:.0%} off"
    yield Row("1,024 fields on 256² nodes", ours, error, name, peer, peer_error, "1x")


def bench_scattered(device):
    import ducc0

    x = torch.rand(10**6, 2, device=device)
    error, on_host = make_field(rf.Box([0, 0], [1, 1], device=device)).report.error, x.cpu().numpy()
    period, highest = fewest_modes(error)

    def nufft(epsilon):
        frequencies = 2 * math.pi / period * torch.arange(-highest, highest + 1)
        spectrum = torch.view_as_complex(torch.randn(len(frequencies), len(frequencies), 2))
        spectrum = (spectrum * powers(period, frequencies).sqrt()).numpy()
        options = {"epsilon": epsilon, "periodicity": period, "nthreads": torch.get_num_threads()}
        return ducc0.nufft.u2nu(grid=spectrum, coord=on_host, forward=False, **options).real

    # An error ε in the values can make one of 2ε in the covariance, but ducc0 keeps well within its ε.
    ours, peer = per_call(3, lambda: draw_at(x, ()), lambda: nufft(error))
    name = f"ducc0's type-2 non-uniform FFT of {2 * highest + 1}² modes"
    yield Row(
        "one path at 10⁶ scattered points", ours, error, name, peer, errors(period, highest)[0], "0.77x"
    )
