"""Posteriors from start to finish: planning, compiling and warm-up are included.

The Cox process is that of `bench_pyro.py`. A sampler's time is for one effective draw of its worst quantity, among
the hyperparameters and all values of the field, by Pyro's estimator on both sides.
"""

import math
from collections.abc import Iterator

import numpy as np
import pyro
import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

import torchrf as rf
import torchrf.pyro
from benchmarks.bench_pyro import (
    EXPECTED_POINTS,
    LONGEST,
    SHORTEST,
    cell_centres,
    cox_model,
    our_field,
    our_prior,
    simulated_counts,
)
from benchmarks.harness import Row, clock
from torchrf.pyro import models
from torchrf.pyro._statistics import mixing

NOISE = 0.03


def counts_on(n: int, device: torch.device) -> Tensor:
    torch.manual_seed(0)
    return simulated_counts(our_field(cell_centres(n, device)))


def worst(*quantities: Tensor) -> tuple[float, str]:
    """The smallest effective sample size in tensors `(chains, draws, ...)`, and a note with the largest R-hat."""
    found = [mixing(quantity) for quantity in quantities]
    effective, r_hat = min(float(n.min()) for n, _ in found), max(float(r.max()) for _, r in found)
    return effective, f"R-hat {r_hat:.3f}, {effective:.0f} effective"


def our_chains(counts: Tensor, chains: int, warmup: int, draws: int) -> tuple[float, str]:
    start = clock()
    field = our_field(cell_centres(len(counts), counts.device))
    model = cox_model(our_prior(field), counts)
    mcmc = torchrf.pyro.BatchedMCMC(model, draws, warmup, num_chains=chains, disable_progbar=True)
    mcmc.run()
    found = mcmc.get_samples(group_by_chain=True)
    lengthscale, variance = found["lengthscale"], found["variance"]
    cells = [
        field.path(z, {"lengthscale": ell, "outputscale": scale}).values().detach()
        for z, ell, scale in zip(found["f"], lengthscale, variance, strict=True)
    ]
    seconds = clock() - start
    effective, note = worst(lengthscale, variance, torch.stack(cells))
    return seconds / effective, f"{note} in {seconds:.0f} s"


def numpyro_chain(counts: Tensor, warmup: int, draws: int) -> tuple[float, str]:
    """NUTS on a twice-padded circulant prior. One chain, so that it warms up only once."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    n, data = len(counts), counts.cpu().numpy()
    lags = np.minimum(np.arange(2 * n), 2 * n - np.arange(2 * n)) / n
    r = np.hypot(lags[:, None], lags).astype(np.float32)

    def model() -> None:
        lengthscale = numpyro.sample("lengthscale", dist.Uniform(SHORTEST, LONGEST))
        variance = numpyro.sample("variance", dist.LogNormal(0.0, 0.5))
        z = numpyro.sample("z", dist.Normal().expand(r.shape).to_event(2))
        scaled = r * (math.sqrt(3) / lengthscale)
        power = jnp.fft.rfft2((1 + scaled) * jnp.exp(-scaled)).real.clip(1e-10)
        f = numpyro.deterministic("f", jnp.fft.irfft2(jnp.sqrt(variance * power) * jnp.fft.rfft2(z))[:n, :n])
        numpyro.sample("counts", dist.Poisson(jnp.exp(f) * (EXPECTED_POINTS / n**2)).to_event(2), obs=data)

    start = clock()
    # The identity suits white noise better than a mass matrix that is estimated from a short warm-up.
    kernel = numpyro.infer.NUTS(model, adapt_mass_matrix=False, init_strategy=numpyro.infer.init_to_sample)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0))
    found = mcmc.get_samples(group_by_chain=True)
    quantities = [torch.from_numpy(np.array(found[name])) for name in ("lengthscale", "variance", "f")]
    seconds = clock() - start
    effective, note = worst(*quantities)
    return seconds / effective, f"{note} in {seconds:.0f} s"


def cox_row(n: int, device: torch.device, ours: tuple, theirs: tuple, target: str) -> Row:
    counts = counts_on(n, device)
    return Row(
        f"Cox process, {n}² cells, an effective draw: {ours[0]} chains of {ours[1]} + {ours[2]} steps",
        *our_chains(counts, *ours),
        f"NumPyro's NUTS on a circulant prior by hand, {theirs[0]} + {theirs[1]} steps",
        *numpyro_chain(counts, *theirs),
        target,
    )


def bench_cox_small(device: torch.device) -> Iterator[Row]:
    yield cox_row(32, device, (16, 200, 400), (300, 2000), "1.5x")


def bench_cox_large(device: torch.device) -> Iterator[Row]:
    yield cox_row(128, device, (4, 150, 600), (150, 400), "1x")


def our_laplace(counts: Tensor) -> tuple[float, str]:
    start = clock()
    field = our_field(cell_centres(len(counts), counts.device))
    found = torchrf.pyro.LaplaceGuide(cox_model(our_prior(field), counts)).fit().median()
    return clock() - start, f"ℓ {found['lengthscale']:.3f}, variance {found['variance']:.2f}"


def gpboost_laplace(counts: Tensor) -> tuple[float, str]:
    """It has no priors, so its estimates differ a little."""
    import gpboost

    points = cell_centres(len(counts), torch.device("cpu")).points.double().numpy()
    data = counts.flatten().cpu().double().numpy()
    start = clock()
    model = gpboost.GPModel(
        gp_coords=points, cov_function="matern", cov_fct_shape=1.5, likelihood="poisson", gp_approx="vecchia"
    )
    model.fit(data, offset=np.full(len(data), math.log(EXPECTED_POINTS / len(data))))
    seconds = clock() - start
    variance, lengthscale = np.ravel(model.get_cov_pars())[:2]
    return seconds, f"ℓ {lengthscale:.3f}, variance {variance:.2f}"


def bench_laplace(device: torch.device) -> Iterator[Row]:
    for n, target in ((32, "1x"), (128, "3x")):
        counts = counts_on(n, device)
        job = f"Cox process, {n}² cells, Laplace fit with hyperparameters"
        yield Row(job, *our_laplace(counts), "GPBoost's Vecchia-Laplace", *gpboost_laplace(counts), target)


def bench_regression(device: torch.device) -> Iterator[Row]:
    kernel = rf.MaternKernel(nu=1.5, lengthscale=0.2).to(device)
    x, new = torch.rand(2, 200, 2, device=device)
    y = torch.sin(6 * x[:, 0]) * torch.cos(4 * x[:, 1]) + NOISE * torch.randn(200, device=device)
    at = torch.cat([x, new])
    exact = rf.condition(kernel, rf.Observation(x, y, noise=NOISE**2))

    def timed(mcmc: MCMC | torchrf.pyro.BatchedMCMC) -> tuple[float, str]:
        start = clock()
        field = rf.RandomField(kernel, at)
        mcmc.run(field, x, y, noise=NOISE**2)
        values = field.path(mcmc.get_samples(group_by_chain=True)["f"]).values().detach()
        seconds = clock() - start
        effective, note = worst(values)
        off = ((values.mean((0, 1)) - exact.mean(at)) / exact.std(at)).detach().abs().max()
        return seconds / effective, f"{note} in {seconds:.1f} s; means within {off:.2f} sd"

    pyro.set_rng_seed(0)
    nuts = NUTS(models.regression, jit_compile=True, ignore_jit_warnings=True)
    yield Row(
        "regression on 200 data with 3% noise, an effective draw: 16 chains of 150 + 150 steps",
        *timed(torchrf.pyro.BatchedMCMC(models.regression, 150, 150, num_chains=16, disable_progbar=True)),
        "Pyro's NUTS on our prior, compiled, 100 + 100 steps",
        *timed(MCMC(nuts, 100, 100, disable_progbar=True)),
        "10x, and under 30 s",
    )
