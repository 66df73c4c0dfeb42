"""Conditional fields, kriging and thin-plate splines beside GSTools, PyKrige and SciPy. Set-up is included."""

import numpy as np
import torch
from scipy.spatial.distance import cdist

import torchrf as rf
from benchmarks.harness import Row, best_time, clock, in_new_process, peak_memory


def _surface(count, seed=0):
    x = np.random.default_rng(seed).random((count, 2))
    return x, np.sin(6 * x[:, 0]) * np.cos(5 * x[:, 1]) + np.exp(-30 * ((x - 0.6) ** 2).sum(1))


def _once(work):
    start = clock()
    result = work()
    return clock() - start, result


def bench_fields(device):
    import gstools

    x, y = _surface(200)
    axis = np.linspace(0, 1, 256)

    def ours():
        data = rf.Observation(torch.tensor(x, device=device), y)
        post = rf.condition(rf.MaternKernel(nu=1.5, lengthscale=0.1).to(device), data)
        field = post.field(rf.Grid((256, 256), device=device))
        field.sample((16,)).values()
        return field

    def theirs():
        # GSTools scales the distance by √ν/ℓ, where we have √(2ν)/ℓ.
        model = gstools.Matern(dim=2, nu=1.5, len_scale=0.1 / np.sqrt(2))
        sampler = gstools.CondSRF(gstools.krige.Simple(model, x.T, y))
        sampler.set_pos([axis, axis], "structured")
        return [sampler(seed=seed, store=[f"field{seed}", False, True]) for seed in range(16)]

    job = "16 conditional fields on 256² nodes, 200 data, Matérn 3/2, set-up included"
    seconds, error = best_time(ours), ours().report.error
    yield Row(job, seconds, error, "GSTools CondSRF", _once(theirs)[0], "not controlled", "50x")


def bench_kriging(device):
    from pykrige import OrdinaryKriging

    torch.set_default_dtype(torch.float64)
    x, y = _surface(2000)
    axis, grid = np.linspace(0, 1, 256), rf.Grid((256, 256), device=device)

    def ours():
        data = rf.Observation(torch.tensor(x, device=device), y)
        post = rf.condition(rf.MaternKernel(nu=0.5, lengthscale=0.1).to(device), data, drift=0)
        return post.mean(grid), post.variance(grid)

    def theirs():
        model = OrdinaryKriging(*x.T, y, "exponential", {"sill": 1.0, "range": 0.3, "nugget": 0.0})
        return [np.asarray(result).T for result in model.execute("grid", axis, axis)]

    matrix = np.pad(np.exp(-10 * cdist(x, x)), (0, 1), constant_values=1.0)
    matrix[-1, -1] = 0
    cross = np.vstack([np.exp(-10 * cdist(x, grid.points[::257].cpu())), np.ones(256)])
    weights = np.linalg.solve(matrix, cross)
    exact = np.stack([y @ weights[:-1], 1 - (weights * cross).sum(0)])

    def error(results):
        return float(np.abs(np.stack([result.diagonal() for result in results]) - exact).max())

    results, seconds = [result.detach().cpu().numpy() for result in ours()], best_time(ours, 2)
    peer_results, peer_seconds = theirs(), best_time(theirs, 2)
    job = "ordinary kriging, mean and variance, 2,000 data, 256² nodes, float64, set-up included"
    yield Row(job, seconds, error(results), "PyKrige", peer_seconds, error(peer_results), "4x")


def _spline(who, device):
    """Seconds, predictions and peak memory, in a process of its own that is charged for its imports too."""
    from scipy.interpolate import RBFInterpolator

    (x, y), t = _surface(20_000), _surface(10_000, seed=1)[0]
    if who == "scipy":
        seconds, values = _once(lambda: RBFInterpolator(x, y)(t))
    else:
        model = rf.ThinPlateRegressor(noise=0)
        seconds, values = _once(lambda: model.fit(torch.tensor(x, device=device), y).predict(t))
    return seconds, values, peak_memory()


def bench_thin_plate(device):
    def isolated(who):
        return in_new_process(_spline, who, device)

    (seconds, values, peak), (peer_seconds, peer_values, peer_peak) = isolated("torchrf"), isolated("scipy")
    job = (
        "thin-plate interpolation of 20,000 points, predicted at 10,000, set-up included; "
        f"peak memory {peak} against {peer_peak}"
    )
    difference = float(np.abs(values - peer_values).max())
    yield Row(
        job,
        seconds,
        difference,
        "SciPy RBFInterpolator",
        peer_seconds,
        "the reference",
        "3x, ¼ of the memory",
    )
