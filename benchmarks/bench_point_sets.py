"""Each path at points of its own. Times include planning and drawing."""

from functools import partial

import torch

import torchrf as rf
from benchmarks.bench_sampling import field_error, make_field
from benchmarks.harness import Row, per_call


def bench_particles(device):
    box, x = rf.Box([0, 0], [1, 1], device=device), torch.rand(256, 1000, 2, device=device)

    def loop(f):
        return torch.stack([f[k](own) for k, own in enumerate(x)])

    def draw():
        return make_field(box).sample((256,))

    f, error = draw(), field_error(make_field(box))
    first, looped, again = per_call(1, lambda: draw()(x), lambda: loop(draw()), lambda: f(x))
    job, peer = "256 paths, each at its own 1,000 points in 2-D", "our own loop over the paths"
    yield Row(job, first, error, peer, looped, error, "10x")
    (looped,) = per_call(1, lambda: loop(f))
    yield Row("the same for paths that have been called before", again, error, peer, looped, error, "10x")


def sampled_error(values, covariance):
    """The largest error of the covariance of many paths `(paths, n)`, and what sampling alone would give."""
    exact = torch.randn_like(values) @ torch.linalg.cholesky(covariance).mT
    errors = [
        (draws.mT.cov() - covariance).abs().max() / covariance.diagonal().max() for draws in (values, exact)
    ]
    return "{:.3f} (sampled; exact draws {:.3f})".format(*errors)


def bench_thompson(device):
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
    from botorch.test_functions import Hartmann
    from botorch.utils.sampling import optimize_posterior_samples
    from gpytorch.kernels import MaternKernel, ScaleKernel
    from gpytorch.mlls import ExactMarginalLogLikelihood

    from torchrf.botorch import PathModel

    torch.set_default_dtype(torch.float64)
    x, probes = torch.rand(100, 6, device=device), torch.rand(20, 6, device=device)
    box = rf.Box([0] * 6, [1] * 6, device=device)
    for name, kernel in (("RBF", None), ("Matérn 5/2", ScaleKernel(MaternKernel(ard_num_dims=6)))):
        model = SingleTaskGP(x, -Hartmann().to(device)(x)[:, None], covar_module=kernel)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        model.requires_grad_(False)

        def field(model=model, **options):
            return rf.Posterior.from_gpytorch(model).field(box, **options)

        def maximise(make):
            torch.manual_seed(0)
            # BoTorch's optimiser works on the host alone, so on both sides only the paths are on the device.
            paths, bounds = make(), torch.stack([box.lower, box.upper]).cpu()
            return optimize_posterior_samples(lambda at: paths(at.to(device)).cpu(), bounds)

        def matheron(model=model):
            return get_matheron_path_model(model, torch.Size([32]))

        wanted = model.posterior(probes).distribution.covariance_matrix
        # BoTorch's paths share their features, whose error does not average out.
        theirs = sampled_error(draw_matheron_paths(model, torch.Size([8192]))(probes), wanted)
        for options in ({}, {"frequencies": 128}):

            def paths(field=field, options=options):
                return PathModel(field(**options).sample((32,)))

            ours, peer = per_call(1, partial(maximise, paths), partial(maximise, matheron), rounds=3)
            planned = field(**options)
            own = sampled_error(torch.cat([planned.sample((512,))(probes) for _ in range(16)]), wanted)
            job = f"maximise 32 posterior paths in 6-D, from 100 data, {name}{', frequencies=128' * bool(options)}"
            yield Row(job, ours, own, "BoTorch's Matheron paths, the same optimiser", peer, theirs, "2x")
