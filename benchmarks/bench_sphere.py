"""Fields on the unit sphere against ducc0's transforms: Matérn 3/2 by the chord, ℓ = 0.1, float32, set-up included.

The peer stops at the degree that keeps `tol`, which misses the rule for neighbours; both errors are stated.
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


def matern(angle: np.ndarray) -> np.ndarray:
    z = math.sqrt(3) * 2 * np.sin(angle / 2) / LENGTHSCALE
    return (1 + z) * np.exp(-z)


def spectrum() -> np.ndarray:
    """The variance at each degree, up to the least that keeps `tol`."""
    angles, weights = ducc0.misc.GL_thetas(1024), ducc0.misc.GL_weights(1024, 1) / (2 * math.pi)
    variances = (np.arange(256) + 0.5) * (weights * matern(angles) @ legendre.legvander(np.cos(angles), 255))
    return variances[: np.argmax(variances.cumsum() >= 1 - TOL) + 1]


def peer_coefficients(count: int) -> Iterator[tuple[np.ndarray, int]]:
    variances = spectrum()
    degree = len(variances) - 1
    amplitudes = np.sqrt(2 * math.pi * variances / (2 * np.arange(degree + 1) + 1))
    by_order = [math.sqrt(2) * amplitudes, *(amplitudes[order:] for order in range(1, degree + 1))]
    scales = np.concatenate(by_order).astype(np.float32)
    for _ in range(count):
        # torch draws normal numbers faster than NumPy.
        yield torch.randn(1, 2 * len(scales), dtype=torch.float32).numpy().view(np.complex64) * scales, degree


def peer_maps(shape: tuple[int, int], count: int) -> np.ndarray:
    maps, threads = np.empty((count, 1, *shape), np.float32), torch.get_num_threads()
    for out, (alm, degree) in zip(maps, peer_coefficients(count), strict=True):
        ducc0.sht.synthesis_2d(alm=alm, spin=0, lmax=degree, geometry="F1", map=out, nthreads=threads)
    return maps


def peer_error(shape: tuple[int, int] | None = None) -> str:
    variances = spectrum()
    error = f"{1 - variances.sum():.1e}"
    if shape is None:
        return error
    step = 2 * np.arcsin(np.sin(math.pi / 2 / shape[0]) * np.sin(math.pi / shape[1]))
    drawn = variances.sum() - legendre.legval(np.cos(step), variances)
    return f"{error}; neighbours {1 - drawn / (1 - matern(step)):.0%} off"


def field(domain: rf.Sphere | rf.LonLatGrid) -> rf.RandomField:
    return rf.RandomField(rf.MaternKernel(1.5, LENGTHSCALE).to(domain.device), domain, tol=TOL)


def maps(shape: tuple[int, int], count: int, device: torch.device) -> torch.Tensor:
    return field(rf.LonLatGrid(shape, dtype=torch.float32, device=device)).sample((count,)).values()


def memory_of_maps(shape: tuple[int, int], count: int) -> int:
    maps(shape, count, torch.device("cpu"))
    return peak_memory()


def bench_maps(device: torch.device) -> Iterator[Row]:
    for shape, count, target in [((256, 512), 1024, "1.5x"), ((720, 1440), 16, "no slower, in under 2 GB")]:
        memory = in_new_process(memory_of_maps, shape, count)
        yield Row(
            f"{count:,} fields on {shape[0]} x {shape[1]} cells ({memory / 1e9:.1f} GB at most)",
            best_time(functools.partial(maps, shape, count, device)),
            field(rf.LonLatGrid(shape, device=device)).report.error,
            f"ducc0, degree {len(spectrum()) - 1}",
            best_time(functools.partial(peer_maps, shape, count)),
            peer_error(shape),
            target,
        )


def bench_scattered(device: torch.device) -> Iterator[Row]:
    sphere = rf.Sphere(dtype=torch.float32, device=device)
    points = torch.nn.functional.normalize(torch.randn(1_000_000, 3, dtype=torch.float32, device=device))
    lon, lat = rf.to_lonlat(points.cpu().double())
    angles = torch.stack([90 - lat, lon], 1).deg2rad().numpy()

    def peer() -> None:
        for alm, degree in peer_coefficients(1):
            options = {"epsilon": 1e-4, "nthreads": torch.get_num_threads()}
            ducc0.sht.synthesis_general(alm=alm, spin=0, lmax=degree, loc=angles, **options)

    yield Row(
        "one path at 10⁶ scattered points",
        best_time(lambda: field(sphere).sample()(points), 5),
        field(sphere).report.error,
        "ducc0's synthesis_general, given the angles",
        best_time(peer, 5),
        peer_error(),
        "0.5x",
    )
