"""Fields on the unit sphere against ducc0's transforms: Matérn 3/2 by the chord, ℓ = 0.1, float32, set-up included.

At the degree that keeps `tol` the peer misses the rule for neighbours, which a field on a grid keeps. So each job is
also timed with both sides keeping the rule, and with neither.
"""

import functools
import math
from collections.abc import Iterator

import ducc0
import numpy as np
import torch
from numpy.polynomial import legendre

import torchrf as rf
from benchmarks.harness import Row, best_time, in_new_process, peak_memory

LENGTHSCALE, TOL = 0.1, 1e-3
# The degree at which harmonics alone keep the rule for neighbours.
RULE_DEGREE = 2600


def matern(angle: np.ndarray) -> np.ndarray:
    z = math.sqrt(3) * 2 * np.sin(angle / 2) / LENGTHSCALE
    return (1 + z) * np.exp(-z)


def spectrum(top: int = 255) -> np.ndarray:
    """The variance at each degree up to `top`."""
    angles, weights = ducc0.misc.GL_thetas(3 * top), ducc0.misc.GL_weights(3 * top, 1) / (2 * math.pi)
    return (np.arange(top + 1) + 0.5) * (weights * matern(angles) @ legendre.legvander(np.cos(angles), top))


def within_tol() -> np.ndarray:
    variances = spectrum()
    return variances[: np.argmax(variances.cumsum() >= 1 - TOL) + 1]


def peer_coefficients(variances: np.ndarray, count: int) -> Iterator[np.ndarray]:
    amplitudes = np.sqrt(2 * math.pi * variances / (2 * np.arange(len(variances)) + 1))
    by_order = [math.sqrt(2) * amplitudes, *(amplitudes[order:] for order in range(1, len(variances)))]
    scales = np.concatenate(by_order).astype(np.float32)
    for _ in range(count):
        # torch draws normal numbers faster than NumPy.
        yield torch.randn(1, 2 * len(scales), dtype=torch.float32).numpy().view(np.complex64) * scales


def peer_maps(shape: tuple[int, int], count: int, variances: np.ndarray | None = None) -> np.ndarray:
    variances = within_tol() if variances is None else variances
    maps, threads = np.empty((count, 1, *shape), np.float32), torch.get_num_threads()
    for out, alm in zip(maps, peer_coefficients(variances, count), strict=True):
        ducc0.sht.synthesis_2d(
            alm=alm, spin=0, lmax=len(variances) - 1, geometry="F1", map=out, nthreads=threads
        )
    return maps


def peer_error(variances: np.ndarray, shape: tuple[int, int]) -> str:
    step = 2 * np.arcsin(np.sin(math.pi / 2 / shape[0]) * np.sin(math.pi / shape[1]))
    drawn = variances.sum() - legendre.legval(np.cos(step), variances)
    return f"{1 - variances.sum():.1e}; polar neighbours {1 - drawn / (1 - matern(step)):.1%} off"


def field(domain: rf.Sphere | rf.LonLatGrid) -> rf.RandomField:
    return rf.RandomField(rf.MaternKernel(1.5, LENGTHSCALE).to(domain.device), domain, tol=TOL)


def maps(domain: rf.Sphere | rf.LonLatGrid, grid: rf.LonLatGrid, count: int) -> torch.Tensor:
    return field(domain).sample((count,))(grid)


def memory_of_maps(shape: tuple[int, int], count: int, device: torch.device) -> str:
    maps(*[rf.LonLatGrid(shape, dtype=torch.float32, device=device)] * 2, count)
    return peak_memory()


def bench_maps(device: torch.device) -> Iterator[Row]:
    sphere, low, high = rf.Sphere(dtype=torch.float32, device=device), within_tol(), spectrum(RULE_DEGREE)
    for shape, count, target in [((256, 512), 1024, "1.5x"), ((720, 1440), 16, "no slower, in under 2 GB")]:
        grid, memory = (
            rf.LonLatGrid(shape, dtype=torch.float32, device=device),
            in_new_process(memory_of_maps, shape, count, device),
        )
        job = f"{count:,} fields on {shape[0]} x {shape[1]} cells"
        ours = best_time(functools.partial(maps, grid, grid, count)), field(grid).report.error
        peer = (
            f"ducc0, degree {len(low) - 1}",
            best_time(functools.partial(peer_maps, shape, count)),
            peer_error(low, shape),
        )
        yield Row(f"{job}, in {memory}", *ours, *peer, target)
        seconds = best_time(functools.partial(peer_maps, shape, 4, high), 1) * count / 4
        yield Row(
            job,
            *ours,
            f"ducc0, degree {RULE_DEGREE:,}, scaled from 4 fields",
            seconds,
            peer_error(high, shape),
        )
        ours = best_time(functools.partial(maps, sphere, grid, count)), field(sphere).report.error
        yield Row(f"{job}, from a Sphere: no rule for neighbours", *ours, *peer)


def bench_scattered(device: torch.device) -> Iterator[Row]:
    sphere = rf.Sphere(dtype=torch.float32, device=device)
    points = torch.nn.functional.normalize(torch.randn(1_000_000, 3, dtype=torch.float32, device=device))
    lon, lat = rf.to_lonlat(points.cpu().double())
    angles = torch.stack([90 - lat, lon], 1).deg2rad().numpy()

    def peer() -> None:
        variances = within_tol()
        for alm in peer_coefficients(variances, 1):
            options = {"epsilon": 1e-4, "nthreads": torch.get_num_threads()}
            ducc0.sht.synthesis_general(alm=alm, spin=0, lmax=len(variances) - 1, loc=angles, **options)

    yield Row(
        "one path at 10⁶ scattered points",
        best_time(lambda: field(sphere).sample()(points), 5),
        field(sphere).report.error,
        "ducc0's synthesis_general, given the angles",
        best_time(peer, 5),
        1 - within_tol().sum(),
        "0.5x",
    )
