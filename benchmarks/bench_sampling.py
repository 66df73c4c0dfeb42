"""Fields on grids and at scattered points: Matérn 3/2, ℓ = 0.1, the unit square or cube, default `tol`.

Our times include making the kernel and planning the field.
"""

import math

import gpytorch
import numpy as np
import torch

import torchrf as rf
from benchmarks.harness import Row, best_time, has_float64, in_new_process, peak_memory

LENGTHSCALE = 0.1


def matern(r):
    scaled = math.sqrt(3) * r / LENGTHSCALE
    return (1 + scaled) * torch.exp(-scaled)


def make_field(domain, **options):
    return rf.RandomField(
        rf.MaternKernel(nu=1.5, lengthscale=LENGTHSCALE).to(domain.device), domain, **options
    )


def covariance_error(covariance, x):
    x = x.cpu().double()
    return float((covariance.cpu().double() - matern(torch.cdist(x, x))).abs().max())


@torch.no_grad()
def field_error(field):
    x = field.domain.probes(400)
    return covariance_error(field.covariance(x), x)


def sampled_error(fields):
    """A peer whose covariance cannot be read off: its largest error along the first axis, by Monte Carlo."""
    fields = torch.as_tensor(np.stack(fields))
    n = fields.shape[1]
    lags = torch.linspace(0, n // 2, 9).long()
    products = torch.stack([(fields[:, lag:] * fields[:, : n - lag]).flatten(1).mean(1) for lag in lags], 1)
    error = (products.mean(0) - matern(lags / (n - 1))).abs().max()
    return f"{error:.3f} ± {products.std(0).max() / math.sqrt(len(fields)):.3f} (sampled)"


def gaussianfft_draw(shape):
    import gaussianfft

    model = gaussianfft.variogram("matern32", 4.744 * LENGTHSCALE / math.sqrt(3))
    axes = [value for n in shape for value in (n, 1 / (n - 1))]
    return lambda: gaussianfft.simulate(model, *axes).reshape(shape, order="F")


def draw_in_batches(grid, count, batch=16):
    field = make_field(grid)
    for _ in range(count // batch):
        field.sample((batch,)).values()


def bench_many_fields(device):
    import gstools

    shape, count, draw = (256, 256), 1024, gaussianfft_draw((256, 256))
    peer_seconds = best_time(lambda: [draw()[0, 0] for _ in range(count // 8)]) * 8
    peer = "gaussianfft (128 fields, scaled up)", peer_seconds, sampled_error([draw() for _ in range(256)])
    for dtype, name, target in ((torch.float32, "float32", "8x"), (torch.float64, "float64", "3x")):
        if dtype == torch.float64 and not has_float64(device):
            yield f"1,024 fields in float64 are skipped: {device} lacks it"
            continue
        grid = rf.Grid(shape, dtype=dtype, device=device)
        seconds = best_time(lambda grid=grid: draw_in_batches(grid, count))
        yield Row(
            f"1,024 fields on 256² nodes, {name}", seconds, field_error(make_field(grid)), *peer, target
        )

    grid = rf.Grid(shape, device=device)
    ours = (
        "1,024 fields on 256² nodes, float32",
        best_time(lambda: draw_in_batches(grid, count)),
        field_error(make_field(grid)),
    )
    # GSTools scales its Matérn by √ν r/ℓ.
    srf = gstools.SRF(gstools.Matern(dim=2, nu=1.5, len_scale=LENGTHSCALE / math.sqrt(2)), seed=0)
    nodes = np.linspace(0, 1, 256)
    seconds = best_time(lambda: srf.structured([nodes, nodes]), 1) * count
    waves = grid.probes(400).cpu().double() @ torch.as_tensor(srf.generator._cov_sample)
    error = covariance_error(cosine_covariance(waves), grid.probes(400))
    yield Row(*ours, "GSTools (one field, scaled up; error of its modes)", seconds, error)

    def floor():
        for _ in range(count // 16):
            torch.fft.irfft2(torch.view_as_complex(torch.randn(16, 256, 129, 2, device=device)))

    yield Row(*ours, "the floor: `randn` and one unpadded FFT", best_time(floor), "no covariance")


def bench_one_field(device):
    for name, shape in (("1024²", (1024, 1024)), ("128³", (128, 128, 128))):
        grid, draw = rf.Grid(shape, device=device), gaussianfft_draw(shape)
        seconds = best_time(lambda grid=grid: make_field(grid).sample().values())
        peer = "gaussianfft", best_time(draw), sampled_error([draw() for _ in range(8)])
        yield Row(f"one field on {name} nodes", seconds, field_error(make_field(grid)), *peer, "2x")


def cosine_covariance(phases):
    return (phases.cos() @ phases.cos().T + phases.sin() @ phases.sin().T) / phases.shape[1]


def draw_at(x, paths):
    return make_field(rf.Box([0, 0], [1, 1], device=x.device)).sample(paths)(x)


@torch.no_grad()
def bench_scattered(device):
    from botorch.models import SingleTaskGP
    from botorch.sampling.pathwise import draw_kernel_feature_paths

    x = torch.rand(10**6, 2, device=device)
    error = field_error(make_field(rf.Box([0, 0], [1, 1], device=device)))
    kernel = gpytorch.kernels.MaternKernel(nu=1.5)
    kernel.lengthscale = LENGTHSCALE
    few = x[:4].cpu().double()
    model = SingleTaskGP(few, few[:, :1], covar_module=kernel, outcome_transform=None).float().to(device)
    # Small chunks suit a CPU's cache, and would leave a GPU idle.
    chunk = 256 if x.is_cpu else 65_536

    def botorch_path():
        path = draw_kernel_feature_paths(model, torch.Size([]))
        torch.cat([path(part) for part in x.split(chunk)])
        return path

    features = botorch_path().feature_map(x[:400])
    peer = (
        "BoTorch `draw_kernel_feature_paths`",
        best_time(botorch_path, 2),
        covariance_error(features @ features.T, x[:400]),
    )
    yield Row("one path at 10⁶ scattered points", best_time(lambda: draw_at(x, ()), 5), error, *peer, "15x")

    def by_hand():
        spread = torch.randn(3, 1024, device=device).square().mean(0).rsqrt() / LENGTHSCALE
        frequencies, phases = (
            torch.randn(2, 1024, device=device) * spread,
            2 * math.pi * torch.rand(1024, device=device),
        )
        weights, values = torch.randn(1024, 64, device=device) * math.sqrt(2 / 1024), x.new_empty(len(x), 64)
        for part, out in zip(x.split(chunk), values.split(chunk), strict=True):
            torch.mm(torch.addmm(phases, part, frequencies).cos_(), weights, out=out)
        return torch.addmm(phases, x[:400], frequencies).cos() * math.sqrt(2 / 1024)

    features = by_hand()
    peer = (
        "1,024 random Fourier features by hand",
        best_time(by_hand, 2),
        covariance_error(features @ features.T, x[:400]),
    )
    yield Row("64 paths at those points", best_time(lambda: draw_at(x, (64,))), error, *peer, "4x")


def one_pivot_loop(x, rank):
    """The plain recursion at its best: each basis function is a contiguous row, and is made in place."""
    # NumPy's huge pages and a contiguous row for each coordinate make it faster still.
    basis = torch.from_numpy(np.empty((rank, len(x)))).to(x) if x.is_cpu else x.new_empty(rank, len(x))
    axes, residual = x.T.contiguous(), x.new_ones(len(x))
    for step in range(rank):
        pivot = int(residual.argmax())
        scale = float(residual[pivot]) ** -0.5
        column = matern((axes - axes[:, pivot, None]).square_().sum(0).sqrt_())
        known = basis[:step, pivot].contiguous()
        torch.addmv(column, basis[:step].T, known, beta=scale, alpha=-scale, out=basis[step])
        residual.addcmul_(basis[step], basis[step], value=-1)
    return float(residual.max())


def bench_newton(device):
    torch.set_default_dtype(torch.float64)
    x = torch.rand(20_000, 2, device=device)

    def plan():
        return make_field(rf.PointSet(x), method="newton", rank=1000)

    error = float(plan().truncation_variance(x).detach().max())
    peer = (
        "the one-pivot loop in torch, by contiguous rows",
        best_time(lambda: one_pivot_loop(x, 1000), 2),
        one_pivot_loop(x, 1000),
    )
    yield Row(
        "Newton basis, 20,000 points, rank 1,000, float64",
        best_time(plan),
        error,
        *peer,
        "4x; error at most 1.5 times",
    )


def bench_scaling(device):
    error, target = field_error(make_field(rf.Box([0, 0], [1, 1], device=device))), "0.077x or more"
    x = torch.rand(10**7, 2, device=device)
    tenth = "a tenth of the points", best_time(lambda: draw_at(x[: 10**6], ())), error
    yield Row("one path at 10⁷ points", best_time(lambda: draw_at(x, ())), error, *tenth, target)
    tenth = "a tenth of the paths", best_time(lambda: draw_at(x[: 10**5], (64,))), error
    yield Row(
        "640 paths at 10⁵ points", best_time(lambda: draw_at(x[: 10**5], (640,))), error, *tenth, target
    )

    grid = rf.Grid((256, 256), device=device)
    field, error = make_field(grid), field_error(make_field(grid))
    tenth = "a tenth of the fields", best_time(lambda: make_field(grid).sample((64,)).values()), error
    yield Row(
        "640 fields on 256² nodes at once",
        best_time(lambda: make_field(field.domain).sample((640,)).values()),
        error,
        *tenth,
        target,
    )


def _large(device):
    x = torch.rand(10**7, 2, device=device)
    return best_time(lambda: draw_at(x, ()), 1), peak_memory()


def bench_memory(device):
    seconds, peak = in_new_process(_large, device)
    error = field_error(make_field(rf.Box([0, 0], [1, 1], device=device)))
    job = f"one path at 10⁷ points in a new process, which peaks at {peak}"
    yield Row(job, seconds, error, target="under 1.5 GB")
