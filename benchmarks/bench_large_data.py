"""Fitting, kriging and conditional fields from many data, beside GPBoost; and a long series, beside celerite2."""

import functools

import numpy as np
import scipy.ndimage
import torch

import torchrf as rf
from benchmarks.harness import Row, clock, in_new_process, peak_memory, per_call

NOISE, TARGETS = 0.01, 10_000
# A poor start, which both sides get. The truth is 1, 0.1 and NOISE.
VARIANCE, LENGTHSCALE, START_NOISE = 0.3, 0.5, 0.5


@functools.cache
def _data(count):
    """Uniform points and a noisy Matérn 3/2 field there: the data, and further points to predict."""
    generator, nodes = np.random.default_rng(0), 2048
    x = generator.random((count + TARGETS, 2))
    field = rf.RandomField(rf.MaternKernel(1.5, 0.1), rf.Grid((nodes, nodes), dtype=torch.float32))
    image = field.sample(generator=torch.Generator().manual_seed(0)).values().numpy()
    # The nodes are so close that interpolation adds under a thousandth of the noise's variance.
    y = scipy.ndimage.map_coordinates(image, (nodes - 1) * x.T, float, order=1)
    y += np.sqrt(NOISE) * generator.standard_normal(len(y))
    return x[:count], y[:count], x[count:], y[count:]


def _fit(x, y, device):
    kernel = rf.scaled(rf.MaternKernel(1.5, LENGTHSCALE), VARIANCE).to(device, torch.float64)
    return rf.fit(kernel, rf.Observation(torch.tensor(x, device=device), y, noise=START_NOISE))


def _ours(x, y, targets, device):
    post = _fit(x, y, device)
    with torch.no_grad():
        found = post.mean(targets), post.variance(targets) + post.observations[0].noise
    return [each.cpu().numpy() for each in found]


def _gpboost(x, y, targets, device):
    import gpboost

    model = gpboost.GPModel(
        gp_coords=x,
        cov_function="matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=torch.get_num_threads(),
    )
    model.fit(y, params={"init_cov_pars": np.array([START_NOISE, VARIANCE, LENGTHSCALE])})
    model.set_prediction_data(num_neighbors_pred=60)
    found = model.predict(gp_coords_pred=targets, predict_var=True, predict_response=True)
    return found["mu"], found["var"]


def _run(method, data, device):
    """Seconds, scores and peak memory, after a small job that loads the code."""
    x, y, targets, truth = data
    method(x[:300], y[:300], targets[:10], device)
    start = clock()
    mean, variance = method(x, y, targets, device)
    seconds, squares = clock() - start, (mean - truth) ** 2
    scores = f"RMSE {np.sqrt(squares.mean()):.4f}, coverage {np.mean(squares < 1.96**2 * variance):.3f}"
    return seconds, scores, peak_memory()


def _job(count):
    return f"fit {count:,} data, then the mean and the variance at {TARGETS:,} points"


def bench_gpboost(device):
    for count, target in ((5000, "2x"), (100_000, "6x")):
        ours, theirs = (in_new_process(_run, each, _data(count), device) for each in (_ours, _gpboost))
        target += ", at 1.005 times its RMSE"
        yield Row(_job(count), *ours[:2], "GPBoost, 20 neighbours, and 60 to predict", *theirs[:2], target)


def bench_million(device):
    large, small = (in_new_process(_run, _ours, _data(count), device) for count in (10**6, 10**5))
    job = f"{_job(10**6)}; peak memory {large[2]} against {small[2]}"
    yield Row(job, *large[:2], "torchrf on 100,000 data", *small[:2], "1/13 (0.077x), under 4 GB")


def bench_fields(device):
    x, y, targets, truth = _data(100_000)
    _fit(x[:300], y[:300], device)
    start = clock()
    post = _fit(x, y, device)
    fitted = clock()
    field = post.field(rf.Grid((512, 512), device=device))
    paths = field.sample((16,)).values()
    seconds, paths = clock() - fitted, paths.cpu().numpy()
    # New data are one more draw from the posterior, plus noise. So this is 1 if the paths have the right spread.
    drawn = np.stack([scipy.ndimage.map_coordinates(path, 511 * targets.T, order=1) for path in paths])
    spread = np.mean((truth - drawn.mean(0)) ** 2) / (drawn.var(0, ddof=1).mean() * 17 / 16 + NOISE)
    job = "16 conditional fields on 512² nodes, 100,000 data, set-up included"
    error = f"{field.report.error:.1e}; squared error over variance {spread:.2f}"
    yield Row(job, seconds, error, "our fit of those data", fitted - start, target="1x")


def bench_series(device):
    import celerite2

    generator, count = np.random.default_rng(0), 100_000
    times = np.sort(generator.uniform(0, 100, count))

    def process():
        # Its Matérn 3/2 is the limit of an oscillator as eps goes to 0.
        term = celerite2.terms.Matern32Term(sigma=1.0, rho=0.1, eps=1e-5)
        return celerite2.GaussianProcess(term, times, diag=NOISE)

    y = process().dot_tril(generator.standard_normal(count))

    def theirs():
        return process().log_likelihood(y)

    def ours():
        kernel = rf.MaternKernel(1.5, 0.1).to(device)
        data = rf.Observation(torch.tensor(times, device=device), y, noise=NOISE)
        return rf.condition(kernel, data).log_likelihood().item()

    torch.set_default_dtype(torch.float64)
    seconds, peer_seconds = per_call(1, ours, theirs)
    job = "the log-likelihood of a series at 100,000 irregular times, Matérn 3/2, set-up included"
    yield Row(
        job, seconds, abs(ours() - theirs()), "celerite2", peer_seconds, "the reference", "1/30 (0.033x)"
    )
