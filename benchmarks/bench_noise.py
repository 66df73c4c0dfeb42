"""Smoothed white noise: Matérn 3/2, ℓ = 0.1, the unit square, default `tol`. Our times include planning."""

import torch

import torchrf as rf
from benchmarks.bench_sampling import field_error, gaussianfft_draw, make_field, sampled_error
from benchmarks.harness import Row, best_time
from torchrf.coefficients import NormalInverseGaussianNoise

SHAPE, COUNT = (256, 256), 256


def bench_non_gaussian_fields(device):
    draw, grid = gaussianfft_draw(SHAPE), rf.Grid(SHAPE, dtype=torch.float32, device=device)
    seconds = best_time(lambda: [draw()[0, 0] for _ in range(COUNT // 4)]) * 4
    peer = (
        "gaussianfft, Gaussian (64 fields, scaled up)",
        seconds,
        sampled_error([draw() for _ in range(128)]),
    )
    for method, name, law, target in (
        ("convolution", "Laplace coefficients", "laplace", "2x"),
        ("convolution", "normal inverse Gaussian noise", NormalInverseGaussianNoise(100.0), ""),
        ("haar", "Laplace coefficients", "laplace", ""),
    ):

        def field(method=method, law=law):
            return make_field(grid, method=method, coefficients=law)

        ours = best_time(lambda: field().sample((COUNT,)).values(), 3 if target else 1)
        yield Row(
            f"{method}, {name}, 256 fields on 256² nodes, float32", ours, field_error(field()), *peer, target
        )
