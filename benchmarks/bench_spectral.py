"""Random waves against GSTools' randomisation method. One path in float64; set-up is included."""

from collections.abc import Iterator

import gstools
import torch

import torchrf as rf
from benchmarks.harness import Row, best_time

# The peer's time is proportional to the number of points, so it is timed on this share of them.
PEER_SHARE = 20


def bench_rough_box(device: torch.device) -> Iterator[Row]:
    box = rf.Box([0, 0], [1, 1], dtype=torch.float64, device=device)
    points = torch.rand(1_000_000, 2, dtype=torch.float64, device=device)
    some = points[::PEER_SHARE].T.cpu().numpy()
    kernel = rf.MaternKernel(nu=0.5, lengthscale=0.1).to(device)
    model = gstools.Exponential(dim=2, len_scale=0.1)
    generator = gstools.SRF(model)
    theirs = best_time(lambda: gstools.SRF(model), 1) + PEER_SHARE * best_time(lambda: generator(some), 1)
    for method in ("auto", "turning_bands"):
        yield Row(
            f'"{method}", Matérn 1/2 on a Box, 10⁶ points, with set-up',
            best_time(lambda method=method: rf.RandomField(kernel, box, method=method).sample()(points), 1),
            rf.RandomField(kernel, box, method=method).report.error,
            f"GSTools, 1,000 modes, scaled from 1/{PEER_SHARE} of the points",
            theirs,
            "not stated",
        )


def bench_fractional_brownian(device: torch.device) -> Iterator[Row]:
    grid = rf.Grid((1024, 1024), dtype=torch.float64, device=device)
    kernel = rf.PolyharmonicKernel(1.4).to(device)
    some = grid.points[::PEER_SHARE].T.cpu().numpy()
    generator = gstools.SRF(gstools.Gaussian(dim=2))
    yield Row(
        "fractional Brownian field, H = 0.7, 1024² nodes, with set-up",
        best_time(lambda: rf.RandomField(kernel, grid).sample().values(), 2),
        rf.RandomField(kernel, grid).report.error,
        f"GSTools, summing 1,000 modes, scaled from 1/{PEER_SHARE} of the nodes",
        PEER_SHARE * best_time(lambda: generator(some), 1),
        "has no intrinsic fields",
    )
