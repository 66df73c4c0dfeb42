"""A log-Gaussian Cox process in Pyro: Matérn 3/2, latent lengthscale and variance, on the unit square."""

import math
from collections.abc import Callable, Iterator

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_sample
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from pyro.ops.stats import effective_sample_size
from torch import Tensor

import torchrf as rf
import torchrf.pyro
from benchmarks.harness import Row, best_time, clock

SHORTEST, LONGEST = 0.05, 0.2
EXPECTED_POINTS = 300
WARMUP, DRAWS = 100, 200

# Draws the site "f" and returns the field on the cells, given the lengthscale and the variance.
Prior = Callable[[Tensor, Tensor], Tensor]


def matern(r: Tensor, lengthscale: Tensor | float) -> Tensor:
    scaled = r * (math.sqrt(3) / lengthscale)
    return (1 + scaled) * torch.exp(-scaled)


def cell_centres(n: int, device: torch.device) -> rf.Grid:
    return rf.Grid((n, n), 0.5 / n, 1 - 0.5 / n, device=device)


def cox_model(prior: Prior, counts: Tensor) -> Callable[[], None]:
    def model() -> None:
        lengthscale = pyro.sample("lengthscale", dist.Uniform(counts.new_tensor(SHORTEST), LONGEST))
        variance = pyro.sample("variance", dist.LogNormal(counts.new_tensor(0.0), 0.5))
        rate = prior(lengthscale, variance).exp() * (EXPECTED_POINTS / counts.numel())
        pyro.sample("counts", dist.Poisson(rate).to_event(2), obs=counts)

    return model


def white_noise(like: Tensor) -> Tensor:
    return pyro.sample("f", dist.Normal(like.new_zeros(()), 1.0).expand(like.shape).to_event(like.dim()))


def our_field(grid: rf.Grid) -> rf.RandomField:
    kernel = rf.scaled(rf.MaternKernel(nu=1.5, lengthscale=0.1), 1.0).to(grid.device)
    return rf.RandomField(kernel, grid, ranges={"lengthscale": (SHORTEST, LONGEST)})


def our_prior(field: rf.RandomField) -> Prior:
    def prior(lengthscale: Tensor, variance: Tensor) -> Tensor:
        return torchrf.pyro.sample("f", field, {"lengthscale": lengthscale, "outputscale": variance}).values()

    return prior


def padded_fft(n: int, device: torch.device) -> tuple[Prior, float]:
    """The prior by hand on a twice-padded torus, and the error that clipping its spectrum makes."""
    steps = torch.arange(2 * n, device=device)
    lags = torch.minimum(steps, 2 * n - steps) / n
    r = torch.hypot(lags[:, None], lags)

    def power(lengthscale: Tensor | float) -> Tensor:
        return torch.fft.rfft2(matern(r, lengthscale)).real.clamp(min=1e-10)

    def prior(lengthscale: Tensor, variance: Tensor) -> Tensor:
        root = (variance * power(lengthscale)).sqrt()
        return torch.fft.irfft2(root * torch.fft.rfft2(white_noise(r)))[:n, :n]

    return prior, float((torch.fft.irfft2(power(LONGEST)) - matern(r, LONGEST))[:n, :n].abs().max())


def dense_factor(grid: rf.Grid) -> Callable[[Tensor | float], Tensor]:
    points = grid.points.cpu().double()
    r = torch.cdist(points, points).to(grid.dtype).to(grid.device)
    jitter = 1e-5 * torch.eye(len(r), device=grid.device)
    return lambda lengthscale: torch.linalg.cholesky(matern(r, lengthscale) + jitter)


def dense_error(grid: rf.Grid) -> float:
    """What jitter and rounding do to the covariance."""
    root, points = dense_factor(grid)(LONGEST).cpu().double(), grid.points.cpu().double()
    return float((root @ root.T - matern(torch.cdist(points, points), LONGEST)).abs().max())


def dense_cholesky(grid: rf.Grid) -> Prior:
    factor, like = dense_factor(grid), grid.points[:, 0]
    return lambda ell, variance: variance.sqrt() * (factor(ell) @ white_noise(like)).view(grid.shape)


def tabulated_cholesky(grid: rf.Grid, terms: int = 6) -> Prior:
    """The dense prior with its factor interpolated in ln ℓ: the same posterior, at a cost that NUTS can afford."""
    nodes = torch.cos(math.pi * (torch.arange(terms, device=grid.device) + 0.5) / terms)
    middle, half = math.log(SHORTEST * LONGEST) / 2, math.log(LONGEST / SHORTEST) / 2
    factor, like = dense_factor(grid), grid.points[:, 0]
    factors = torch.cat([factor(ell) for ell in (middle + half * nodes).exp()])
    to_weights = torch.linalg.inv(torch.linalg.vander(nodes))

    def prior(lengthscale: Tensor, variance: Tensor) -> Tensor:
        weights = torch.linalg.vander(((lengthscale.log() - middle) / half)[None], N=terms) @ to_weights
        return variance.sqrt() * (weights @ (factors @ white_noise(like)).view(terms, -1)).view(grid.shape)

    return prior


def simulated_counts(field: rf.RandomField) -> Tensor:
    intensity = field.sample().values().exp()
    return torch.poisson(intensity * (EXPECTED_POINTS / intensity.numel()))


def gradient_time(model: Callable[[], None], calls: int) -> float:
    """One gradient of the log-density, as NUTS takes it."""
    with pyro.validation_enabled(False):
        start, potential, *_ = initialize_model(model)
        return best_time(lambda: [potential_grad(potential, start) for _ in range(calls)]) / calls


def run_chain(model: Callable[[], None]) -> tuple[float, int, float]:
    """Seconds and model evaluations, warm-up included, and the lengthscale's effective sample size."""
    calls = 0

    def counted() -> None:
        nonlocal calls
        calls += 1
        model()

    kernel = NUTS(counted, adapt_mass_matrix=False, init_strategy=init_to_sample)
    mcmc = MCMC(kernel, DRAWS, WARMUP, disable_progbar=True)
    start = clock()
    mcmc.run()
    seconds = clock() - start
    return seconds, calls, float(effective_sample_size(mcmc.get_samples(group_by_chain=True)["lengthscale"]))


def bench_gradient(device: torch.device) -> Iterator[Row]:
    field = our_field(cell_centres(64, device))
    counts, (by_hand, clipping) = simulated_counts(field), padded_fft(64, device)
    models = cox_model(our_prior(field), counts), cox_model(by_hand, counts)
    # Taking turns spreads the machine's noise over both.
    rounds = [[gradient_time(model, 20) for model in models] for _ in range(3)]
    ours, peer = map(min, zip(*rounds, strict=True))
    yield Row(
        "Cox process, one gradient of the log-density, 64² cells, plan made",
        ours,
        field.report.error,
        "the same model with a twice-padded FFT by hand",
        peer,
        clipping,
        "0.67x",
    )


def bench_effective_samples(device: torch.device) -> Iterator[Row]:
    """A dense chain would take a quarter of an hour, so its gradients are counted and one of them is timed."""
    grid, start = cell_centres(32, device), clock()
    field = our_field(grid)
    planning, counts = clock() - start, simulated_counts(field)
    seconds, _, effective = run_chain(cox_model(our_prior(field), counts))
    _, dense_calls, dense_effective = run_chain(cox_model(tabulated_cholesky(grid), counts))
    dense_seconds = dense_calls * gradient_time(cox_model(dense_cholesky(grid), counts), 1)
    yield Row(
        f"Cox process, NUTS, 32² cells: per effective sample of ℓ ({effective:.0f} in {DRAWS} draws), "
        "planning and warm-up included",
        (planning + seconds) / effective,
        field.report.error,
        f"non-centred dense Cholesky ({dense_effective:.0f} in {DRAWS} draws); its time is one gradient's "
        "times their number in a chain with tabulated factors",
        dense_seconds / dense_effective,
        dense_error(grid),
        "10x",
    )
