"""Fields with several outputs on 256² nodes of the unit square: ℓ = 0.1, default `tol`, planning included."""

import copy
import math

import numpy as np
import torch
from gpytorch.kernels import MultitaskKernel

import torchrf as rf
from benchmarks.harness import Row, best_time, per_call

SHAPE, LENGTHSCALE, COUNT = (256, 256), 0.1, 64


@torch.no_grad()
def field_error(field):
    """The largest error of the whole cross-covariance, relative to each output's own variance."""
    x = field.domain.probes(100)
    wanted = copy.deepcopy(field.kernel).cpu().double()(x.cpu().double()).to_dense()
    spread = wanted.diagonal().sqrt()
    return float(((field.covariance(x).cpu() - wanted) / spread / spread[:, None]).abs().max())


def sampled_error(flows, variance):
    """GSTools' error in the variance of the first component, by Monte Carlo. Its flow has another covariance."""
    squares = np.array([np.mean((flow[0] - 1) ** 2) for flow in flows]) / variance
    return f"{abs(squares.mean() - 1):.2f} ± {squares.std(ddof=1) / math.sqrt(len(flows)):.2f} (variance, sampled)"


def bench_incompressible(device):
    import gstools

    axes, drawn = [np.linspace(0, 1, n) for n in SHAPE], 4
    cases = (
        (
            "RBF",
            lambda: rf.RBFKernel(LENGTHSCALE),
            gstools.Gaussian(2, len_scale=LENGTHSCALE, rescale=0.5**0.5),
        ),
        (
            "Matérn 5/2",
            lambda: rf.MaternKernel(2.5, LENGTHSCALE),
            gstools.Matern(2, len_scale=LENGTHSCALE, nu=1.5),
        ),
    )
    for name, base, model in cases:
        generator, flows = gstools.SRF(model, generator="VectorField"), []
        peer_seconds = best_time(
            lambda generator=generator, flows=flows: flows.extend(
                generator.structured(axes, seed=seed).copy() for seed in range(drawn)
            ),
            1,
        )
        peer = f"GSTools, 1,000 modes ({drawn} fields, scaled up)", peer_seconds * COUNT / drawn

        def make(base=base):
            grid = rf.Grid(SHAPE, dtype=torch.float64, device=device)
            return rf.RandomField(rf.DivergenceFreeKernel(base(), 2).to(device), grid)

        seconds = best_time(lambda make=make: make().sample((COUNT,)).values())
        job = f"{COUNT} incompressible fields on 256² nodes, {name} potential, float64"
        yield Row(job, seconds, field_error(make()), *peer, sampled_error(flows, 3 / 8), "100x")


def bench_correlated_outputs(device):
    for dtype, count in ((torch.float32, 1), (torch.float32, COUNT), (torch.float64, COUNT)):
        grid = rf.Grid(SHAPE, dtype=dtype, device=device)
        base = rf.MaternKernel(1.5, LENGTHSCALE).to(device)
        kernel = MultitaskKernel(base, 3, rank=1).to(device)
        several, scalar = rf.RandomField(kernel, grid), rf.RandomField(base, grid)
        errors = field_error(several), field_error(scalar)
        draws = f"{count} draw{'s' * (count > 1)} of 3 correlated outputs on 256² nodes, {str(dtype)[6:]}"
        for planning, ours, theirs in (
            ("", lambda k=kernel, g=grid: rf.RandomField(k, g), lambda k=base, g=grid: rf.RandomField(k, g)),
            (", already planned", lambda field=several: field, lambda field=scalar: field),
        ):
            seconds, peer_seconds = per_call(
                1 if count > 1 else 10,
                lambda ours=ours, count=count: ours().sample((count,)).values(),
                lambda theirs=theirs, count=count: theirs().sample((count, 3)).values(),
            )
            peer = "our own 3 scalar fields, from one plan"
            yield Row(draws + planning, seconds, errors[0], peer, peer_seconds, errors[1], "0.77x")
