"""Every method, over kernels, domains, dimensions and dtypes. A new method takes one line in METHODS."""

import copy
import io
from typing import NamedTuple

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchrf as rf
from tests.battery import check_by_sampling, check_point_sets, check_points, check_promise
from tests.jobs import DOMAINS, KERNELS, ONE_KERNEL_METHODS, planned_once
from torchrf._core.devices import move, precise_dtype

FINITE = ["points", "line", "grid", "cube"]
CONTINUOUS = ["box", "interval", "ball", "region"]
STATIONARY = [name for name in KERNELS if name not in ("linear", "trend")]
DECAYING = [name for name in STATIONARY if name not in ("periodic", "active_dims")]
ISOTROPIC = ["matern", "rbf", "rq", "sum", "wendland", "batch", "linear", "trend"]


class Serves(NamedTuple):
    """The jobs of one method. The first domain and the first kernel meet all the others.

    If `slow`, the jobs on the other domains are left to the long run.
    """

    domains: list
    kernels: list
    iterative: bool = False
    options: dict | None = None
    slow: bool = False


METHODS = {
    "auto": Serves([*CONTINUOUS, *FINITE, "torus"], list(KERNELS)),
    "newton": Serves([*CONTINUOUS, *FINITE, "torus"], list(KERNELS)),
    "sparse_newton": Serves([*CONTINUOUS, *FINITE, "torus"], list(KERNELS), slow=True),
    "fft": Serves([*CONTINUOUS, *FINITE, "torus"], STATIONARY),
    "sum": Serves(["grid", "box", "points", "interval"], ["trend", "linear"]),
    "convolution": Serves([*CONTINUOUS, *FINITE, "torus"], DECAYING),
    "haar": Serves(["interval", "box", "points", "line", "grid", "cube", "torus"], DECAYING, slow=True),
    "karhunen_loeve": Serves(["points", "line", "grid", "torus", "interval"], list(KERNELS)),
    "fourier": Serves([*CONTINUOUS, *FINITE], STATIONARY, options={"frequencies": 32}),
    "turning_bands": Serves(["box", "ball", "points", "cube"], STATIONARY, options={"lines": 8}),
    "spherical_harmonics": Serves(["lonlat", "sphere"], ISOTROPIC),
    "cholesky": Serves([*FINITE, "torus"], list(KERNELS)),
    "eigen": Serves([*FINITE, "torus"], list(KERNELS)),
    "lanczos": Serves(FINITE, list(KERNELS), iterative=True),
    "chebyshev": Serves(FINITE, list(KERNELS), iterative=True),
    "cg": Serves(FINITE, list(KERNELS), iterative=True),
    "gradient_scan": Serves(FINITE, list(KERNELS), iterative=True),
}

JOBS = sorted(
    {(method, domain, serves.kernels[0]) for method, serves in METHODS.items() for domain in serves.domains}
    | {
        (method, domain, kernel)
        for method, serves in METHODS.items()
        for domain in {serves.domains[0], "grid"} & set(serves.domains)
        for kernel in serves.kernels
    }
)

every_method = pytest.mark.parametrize("method", [name for name in METHODS if name != "auto"])


RANGES = {"lengthscale": (0.7, 1.4)}


@planned_once
def make_field(method, **options):
    """The method's first job."""
    return plan_field(method, None, **options)


def plan_field(method, domain, kernel=None, dtype=None, **options):
    dtype = dtype or precise_dtype(torch.empty(0).device)
    domain = DOMAINS[domain or METHODS[method].domains[0]](dtype)
    kernel = KERNELS[kernel or METHODS[method].kernels[0]](domain.dim)
    return rf.RandomField(kernel, domain, method=method, **(METHODS[method].options or {}), **options)


def inner_points(field, count=6):
    """Points inside the domain that are no nodes."""
    x = check_points(field.domain, 4 * count)
    x = torch.lerp(x[:count], x[count : 2 * count], 0.37)
    if field.domain.sphere_radius:
        x = rf.Sphere(field.domain.radius, device=x.device).project(x)
    return move(x[field.domain.precise.contains(x)], field.domain.device, field.domain.dtype)


def test_every_method_is_in_the_battery():
    assert set(rf.expansions.methods()) <= {*METHODS, *ONE_KERNEL_METHODS}


def marked(method, domain, kernel):
    serves = METHODS[method]
    # The quick run has every kernel on a Grid only for the methods that users get there by default.
    second_sweep = kernel != serves.kernels[0] and method not in ("auto", "fft")
    slow = domain != serves.domains[0] and (serves.slow or second_sweep)
    return pytest.param(method, domain, kernel, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize(("method", "domain", "kernel"), [marked(*job) for job in JOBS])
def test_the_promise(method, domain, kernel, dtype):
    torch.set_default_dtype(dtype)
    field = plan_field(method, domain, kernel, dtype)
    (check_promise if field.expansion.fixed_basis else check_by_sampling)(field)
    f = field.sample((2,))
    assert f(inner_points(field)).dtype == dtype
    if isinstance(field.domain, rf.domains.FiniteDomain):
        values = f.values()
        assert values.shape == (2, *field.batch_shape, *field.domain.shape)
        scale = values.square().mean().sqrt().item()
        allowed = (1e-4 if dtype == torch.float32 or METHODS[method].iterative else 1e-6) * scale
        torch.testing.assert_close(
            values.flatten(1 + len(field.batch_shape)), f(field.domain.points), rtol=0, atol=allowed
        )


@every_method
def test_a_path_is_a_fixed_function(method, double):
    field = make_field(method)
    f, x = field.rsample((3,)), inner_points(field)
    before = f(x).detach()
    with torch.no_grad():
        for parameter in field.parameters():
            parameter.add_(0.5)
    file = io.BytesIO()
    torch.save(f, file)
    for same in (f, copy.deepcopy(f), torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        torch.testing.assert_close(same(x), before)
    torch.testing.assert_close(f(x[:3]), before[:, :3])
    torch.testing.assert_close(f[1:](x), before[1:], rtol=0, atol=1e-4 if METHODS[method].iterative else 1e-9)
    assert f(x[:0]).shape == (3, 0)


@every_method
def test_the_generator_decides_the_draw(method):
    field = make_field(method)
    x, state = inner_points(field), torch.get_rng_state()
    first, again, other = (
        field.sample((2,), generator=torch.Generator(field.domain.device).manual_seed(seed))(x)
        for seed in (1, 1, 2)
    )
    assert torch.equal(first, again) and not torch.allclose(first, other)
    assert torch.equal(state, torch.get_rng_state())


@every_method
@pytest.mark.filterwarnings("ignore:the variance of this derivative")
def test_operators_give_the_derivatives_of_the_path(method, double):
    field = make_field(method)
    f, x = field.sample(), inner_points(field).requires_grad_()
    (slopes,) = torch.autograd.grad(f(x).sum(), x, create_graph=True)
    curvatures = [
        torch.autograd.grad(slopes[:, k].sum(), x, retain_graph=True)[0][:, k] for k in range(x.shape[1])
    ]
    torch.testing.assert_close(f(x, rf.Gradient()), slopes)
    torch.testing.assert_close(f(x, rf.Laplacian()), sum(curvatures))
    step = 1e-5 * torch.eye(x.shape[1])[0]
    torch.testing.assert_close((f(x + step) - f(x - step)) / 2e-5, slopes[:, 0], rtol=1e-4, atol=1e-4)


@every_method
def test_gradients_are_those_of_the_kernel(method, double):
    """d/dθ of a weighted sum of products of values, against the same of the kernel's matrix."""
    field = make_field(method)
    x, parameters = check_points(field.domain, 6)[:6], list(field.kernel.parameters())
    weights = torch.rand(len(x), len(x))
    wanted = torch.autograd.grad((field.kernel(x, x.clone()).to_dense() * weights).sum(), parameters)
    if field.expansion.fixed_basis and field.num_coefficients <= 200:
        # The paths are linear in their coefficients, so a few more than there are give the basis itself.
        f = field.rsample((field.num_coefficients + 20,))
        basis = torch.linalg.pinv(f.coefficients.detach()) @ f(x)
        found = torch.autograd.grad((basis.T @ basis * weights).sum(), parameters)
        torch.testing.assert_close(found, wanted, rtol=0.02, atol=0)
        return
    groups = []
    for _ in range(16):
        values = field.rsample((100,))(x)
        groups.append(torch.autograd.grad((values.T @ values / 100 * weights).sum(), parameters))
    for exact, *estimates in zip(wanted, *groups, strict=True):
        estimates = torch.stack(estimates)
        assert ((estimates.mean(0) - exact).abs() <= 5 * estimates.std(0) / 4).all()


@every_method
def test_gradients_match_finite_differences(method, double):
    field = make_field(method, ranges=RANGES)
    z, x = torch.randn(field.num_coefficients), inner_points(field)
    lengthscale = torch.tensor(0.85, requires_grad=True)

    def total(value):
        return field.path(z, {"lengthscale": value})(x).sin().sum()

    (slope,) = torch.autograd.grad(total(lengthscale), lengthscale)
    step, allowed = (1e-2, 2e-2) if METHODS[method].iterative else (1e-6, 1e-4)
    assert slope.item() == pytest.approx(
        (total(lengthscale + step) - total(lengthscale - step)).item() / 2 / step, rel=allowed
    )


@every_method
def test_batched_params_give_each_path_its_own_kernel(method, double):
    field = make_field(method, ranges=RANGES)
    z, x = torch.randn(3, field.num_coefficients), inner_points(field)
    lengthscales = torch.tensor([0.7, 1.0, 1.4])
    together = field.path(z, {"lengthscale": lengthscales, "outputscale": 4.0})
    for row, lengthscale in enumerate(lengthscales):
        alone = 2 * field.path(z[row], {"lengthscale": lengthscale, "outputscale": 1.0})(x)
        torch.testing.assert_close(
            together[row](x), alone, rtol=0, atol=2e-3 if METHODS[method].iterative else 1e-7
        )


@every_method
def test_nothing_stale_is_used(method, double):
    field = make_field(method)
    field.sample()
    next(part for part in field.kernel.modules() if isinstance(part, rf.MaternKernel)).lengthscale = 0.45
    field.sample()
    (check_promise if field.expansion.fixed_basis else check_by_sampling)(field)


@every_method
def test_function_transforms_and_precision_modes(method):
    field = make_field(method, dtype=torch.float32)
    z, x = torch.randn(3, field.num_coefficients), inner_points(field)
    wanted = field.path(z)(x).detach()
    with torch.autocast(x.device.type, dtype=torch.bfloat16):
        torch.testing.assert_close(field.path(z)(x), wanted)
    with torch.inference_mode():
        torch.testing.assert_close(field.path(z)(x), wanted)
    f = field.sample()
    with torch.inference_mode():
        f(x)
    moving = x.clone().requires_grad_()
    (slopes,) = torch.autograd.grad(f(moving).sum(), moving)
    torch.testing.assert_close(
        torch.func.vmap(torch.func.grad(lambda point: f(point[None])[0]))(x), slopes, rtol=1e-4, atol=1e-4
    )
    if not METHODS[method].iterative:
        torch.testing.assert_close(torch.func.vmap(lambda row: field.path(row)(x))(z), wanted)
        jacobian = torch.func.jacrev(lambda row: field.path(row)(x))(z[0])
        torch.testing.assert_close(z @ jacobian.T, wanted, rtol=1e-4, atol=1e-4)


@every_method
@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
@pytest.mark.slow
@pytest.mark.needs_recent_torch
def test_one_compiled_graph(method, backend):
    torch.compiler.reset()
    field = make_field(method, dtype=torch.float32)
    z, x = torch.randn(2, field.num_coefficients), inner_points(field)
    torch.set_default_device(None)
    f = field.sample((2,))
    wanted = f(x)
    torch.testing.assert_close(torch.compile(f, fullgraph=True, backend=backend)(x), wanted)
    if not METHODS[method].iterative:
        compiled = torch.compile(lambda z: field.path(z)(x), fullgraph=True, backend=backend)
        torch.testing.assert_close(compiled(z), field.path(z)(x))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "domain", "kernel"),
    [job for job in JOBS if job[0] in ("fft", "newton", "convolution", "fourier")],
)
def test_every_job_compiles(method, domain, kernel):
    check_compiles(plan_field(method, domain, kernel, torch.float32))


@pytest.mark.parametrize("method", ONE_KERNEL_METHODS)
@pytest.mark.needs_recent_torch
def test_methods_for_one_kernel_compile(method):
    grid = rf.Grid((7, 6))
    check_compiles(rf.RandomField(ONE_KERNEL_METHODS[method](grid), grid, method=method))


@pytest.mark.parametrize("method", ["fft", "newton"])
@pytest.mark.slow
def test_posterior_fields_compile(method):
    x = torch.rand(6, 2)
    posterior = rf.condition(rf.MaternKernel(2.5, 0.7), rf.Observation(x, x.sum(1), noise=0.01), drift=0)
    check_compiles(posterior.field(rf.Box([0, 0], [1, 1]), method=method))


def check_compiles(field):
    torch.compiler.reset()
    z, x = torch.randn(2, *field.batch_shape, field.num_coefficients), inner_points(field)
    # Under a default device, torch cannot compile its own `Tensor.unflatten`.
    torch.set_default_device(None)
    compiled = torch.compile(lambda z: field.path(z)(x), fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(z), field.path(z)(x))


class HostWatch(TorchDispatchMode):
    """Records the operations that would make a GPU wait."""

    def __init__(self):
        super().__init__()
        self.waits = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags):
            masks = func is not torch.ops.aten.index.Tensor or any(
                k is not None and k.dtype == torch.bool for k in args[1]
            )
            self.waits += [func] * masks
        return func(*args, **(kwargs or {}))


def draw_and_evaluate(field, x):
    paths = [field.sample((2,)), field.rsample((2,))]
    paths.append(field.path(paths[0].coefficients.new_ones(2, field.num_coefficients)))
    results = [f(x, op) for f in paths for op in (None, rf.Gradient())]
    return results + [f.values() for f in paths if isinstance(field.domain, rf.domains.FiniteDomain)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("domain", [None, "grid", "torus"])
@pytest.mark.slow
@pytest.mark.needs_float64
def test_drawing_needs_no_host(method, domain):
    if method == "spherical_harmonics" and domain == "grid":
        domain = "sphere"
    domain = domain if domain in ["grid", *METHODS[method].domains] else None
    field = plan_field(method, domain, dtype=torch.float32, mean=1.0, validate=False)
    x = inner_points(field)
    with HostWatch() as watch:
        draw_and_evaluate(field, x)
    stopping_tests = {torch.ops.aten._local_scalar_dense.default} if METHODS[method].iterative else set()
    assert set(watch.waits) <= stopping_tests
    # Meta tensors have no values, so NumPy, `.item()` and any tensor made on another device all fail.
    assert all(result.is_meta for result in draw_and_evaluate(field.to("meta"), x.to("meta")))


@pytest.mark.parametrize(
    "law", ["laplace", "rademacher", torch.distributions.StudentT(5.0), rf.VarianceGammaNoise(9.0)]
)
@pytest.mark.needs_float64
@pytest.mark.needs_recent_torch
def test_other_laws_need_no_host(law):
    field = plan_field("convolution", "grid", dtype=torch.float32, coefficients=law, validate=False)
    with HostWatch() as watch:
        field.rsample((2,)).values()
    assert not watch.waits and field.to("meta").sample().values().is_meta


@every_method
def test_planning_ignores_the_default_device(method):
    wanted = make_field(method)
    with torch.device("meta"):
        field = rf.RandomField(wanted.kernel, wanted.domain, method=method, **(METHODS[method].options or {}))
        f = field.sample()
    assert field.report == wanted.report
    assert f(inner_points(wanted)).device == wanted.domain.device


@every_method
@pytest.mark.needs_float64
def test_each_path_at_points_of_its_own(method):
    field = make_field(method)
    x = inner_points(field)
    check_point_sets(field.sample((2, 3)), torch.stack([x.roll(k, 0)[:3] for k in range(3)]))
