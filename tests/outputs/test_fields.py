"""Prior fields with several outputs, their operators, and what is built on them."""

import gpytorch
import pyro
import pytest
import torch

import torchrf as rf
import torchrf.pyro
from tests.outputs.cases import KERNELS, dense, multitask, relative_error

pytestmark = pytest.mark.usefixtures("double")


def square(dim=2):
    return rf.Box([0] * dim, [1] * dim)


def drawn_covariance(field, x):
    """That of the paths themselves, from the Jacobian of z -> f(x)."""
    z = torch.zeros(field.num_coefficients)
    values = field.path(z.requires_grad_())(x).flatten()
    rows = torch.stack([torch.autograd.grad(value, z, retain_graph=True)[0] for value in values])
    return rows @ rows.T


def jacobian(function, x):
    """∂f_i/∂x_j, `(n, i, j)`."""
    x = x.clone().requires_grad_()
    values = function(x)
    return torch.stack([torch.autograd.grad(each.sum(), x, retain_graph=True)[0] for each in values.T], 1)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("domain", ["grid", "box", "points"])
def test_paths_have_the_whole_cross_covariance(name, domain):
    kernel = KERNELS[name]()
    field = rf.RandomField(
        kernel, {"grid": rf.Grid((9, 12)), "box": square(), "points": torch.rand(20, 2)}[domain]
    )
    x, count = field.domain.probes(12), field.num_outputs
    assert relative_error(field.covariance(x), dense(kernel, x), count) <= 1e-3
    assert relative_error(drawn_covariance(field, x[:2]), field.covariance(x[:2]).detach(), count) < 1e-9
    if domain != "box":
        f = field.sample((2,))
        unit = f.values().flatten(0, -2).std(0)
        torch.testing.assert_close(f.values().flatten(1, -2) / unit, f(field.domain.points) / unit)
        assert f.values().shape == (2, *field.domain.shape, count)


@pytest.mark.parametrize("method", ["newton", "sparse_newton", "lanczos", "convolution"])
def test_other_methods(method):
    kernel = KERNELS["multitask"]()
    field = rf.RandomField(kernel, rf.Grid((6, 5)), method=method)
    assert relative_error(field.covariance(field.domain), dense(kernel, field.domain.points), 3) <= 1e-3


def test_random_bases_by_monte_carlo():
    kernel, x = rf.DivergenceFreeKernel(rf.RBFKernel(0.5), 3), torch.rand(2, 3)
    values = rf.RandomField(kernel, square(3), method="fourier", frequencies=16).sample((4000,))(x).flatten(1)
    assert relative_error(values.T.cov(), dense(kernel, x), 3) < 0.1


def test_periodic_grids_nuggets_and_anchors():
    tasks = gpytorch.kernels.MultitaskKernel
    for base, grid in (
        (rf.MaternKernel(1.5, 0.2), rf.Grid((8, 8), periodic=True)),
        (rf.MaternKernel(1.5, 0.2) + rf.NuggetKernel(), rf.Grid((5, 5))),
        (rf.PolyharmonicKernel(1), rf.Grid((5, 5))),
    ):
        kernel = tasks(base, 2)
        matrix = kernel.task_covar_module.covar_matrix.to_dense().detach()
        scalar = rf.RandomField(base, grid).covariance(grid).detach().contiguous()
        assert (
            relative_error(rf.RandomField(kernel, grid).covariance(grid), torch.kron(scalar, matrix), 2)
            < 1e-12
        )


def test_on_the_sphere():
    kernel, grid = multitask(rf.SphereMaternKernel(2.5, 0.8), 2), rf.LonLatGrid((4, 8))
    assert (
        relative_error(rf.RandomField(kernel, grid).covariance(grid), dense(kernel, grid.points), 2) <= 1e-3
    )
    post, x = rf.condition(kernel, rf.Observation(grid.points, torch.randn(32, 2))), rf.Sphere().probes(5)
    slope = post.mean(x, rf.Gradient() @ rf.Component(0))
    assert (slope * x).sum(1).abs().max() < 1e-9 * slope.abs().max()
    with pytest.raises(ValueError, match="takes derivatives in space"):
        rf.RandomField(rf.DivergenceFreeKernel(rf.RBFKernel(), 3), grid)
    with pytest.raises(ValueError, match="must be a kernel of space"):
        rf.CurlFreeKernel(rf.SphereMaternKernel(2.5, 0.8), 3)


def test_neighbours_of_a_flow_differ_as_they_should():
    kernel, grid = rf.DivergenceFreeKernel(rf.MaternKernel(2.5, 0.5), 2), rf.Grid((64, 64))
    x = grid.points[[1000, 1001, 1064]]
    steps = torch.kron(torch.tensor([[1.0, -1, 0], [1, 0, -1]]), torch.eye(2))
    drawn, wanted = (
        (steps @ each @ steps.T).diagonal()
        for each in (rf.RandomField(kernel, grid).covariance(x), dense(kernel, x))
    )
    assert (drawn / wanted - 1).abs().max() < 0.01


@pytest.mark.parametrize("dim", [2, 3])
def test_divergence_and_curl_equal_autograd_and_vanish(dim, dtype):
    box, x = rf.Box([0] * dim, [50] * dim, dtype=dtype), 50 * torch.rand(6, dim, dtype=dtype)
    for kind in (rf.DivergenceFreeKernel, rf.CurlFreeKernel):
        f = rf.RandomField(kind(rf.RBFKernel(40.0), dim), box, derivatives=1, tol=1e-2).sample()
        slopes = jacobian(f, x)
        turns = slopes.mT - slopes
        curl = turns[:, 0, 1] if dim == 2 else turns[:, [1, 2, 0], [2, 0, 1]]
        divergence, rounding = (
            slopes.diagonal(0, 1, 2).sum(1),
            1e3 * torch.finfo(dtype).eps * float(slopes.abs().max()),
        )
        torch.testing.assert_close(f(x, rf.Divergence()), divergence, rtol=0, atol=rounding)
        torch.testing.assert_close(f(x, rf.Curl()), curl, rtol=0, atol=rounding)
        assert not f(x, rf.Divergence() if kind is rf.DivergenceFreeKernel else rf.Curl()).any()
        assert f(x).dtype == dtype


def test_operators_combine():
    def mean(x):
        return torch.stack([x[:, 1] ** 2, x[:, 0] * x[:, 2], x.prod(1)], 1)

    kernel = gpytorch.kernels.MultitaskKernel(rf.RBFKernel(1.5), 3)
    f, x = (
        rf.RandomField(kernel, square(3), mean=mean, derivatives=2, method="fourier").sample(),
        0.8 * torch.rand(4, 3),
    )
    first, second, slopes = rf.Component(0), rf.Component(1), jacobian(f, x)
    shift = rf.Average([[0.1, 0.0, 0.05]])
    laplacian = torch.stack([f(x, rf.Laplacian() @ rf.Component(j)) for j in range(3)], 1)
    for op, expected in (
        (first - (lambda x: x[:, 0]) * second, f(x)[:, 0] - x[:, 0] * f(x)[:, 1]),
        (rf.Gradient() @ second, slopes[:, 1]),
        (second @ rf.Partial((0, 0, 1)), slopes[:, 1, 2]),
        (first @ rf.Curl(), slopes[:, 2, 1] - slopes[:, 1, 2]),
        (shift, f(x + torch.tensor([0.1, 0.0, 0.05]))),
        (shift @ rf.Divergence(), f(x + torch.tensor([0.1, 0.0, 0.05]), rf.Divergence())),
        (rf.Gradient() @ rf.Divergence() - rf.Curl() @ rf.Curl(), laplacian),
        (rf.Divergence() @ rf.Curl(), torch.zeros(4)),
        (rf.Divergence() @ rf.Gradient() @ first, laplacian[:, 0]),
    ):
        torch.testing.assert_close(f(x, op), expected)
    scalar = rf.RandomField(rf.RBFKernel(), square(3), derivatives=2, method="fourier").sample()
    torch.testing.assert_close(scalar(x, rf.Divergence() @ rf.Gradient()), scalar(x, rf.Laplacian()))
    torch.testing.assert_close(scalar(x, second @ rf.Gradient()), scalar(x, rf.Partial((0, 1, 0))))


def test_bad_operators_and_means_are_refused():
    x, kernel = torch.rand(4, 2), multitask(rf.MaternKernel(0.5))
    f, scalar = rf.RandomField(kernel, x).sample(), rf.RandomField(rf.RBFKernel(), x).sample()
    for path, op, cause in (
        (f, rf.Component(3), r"Component\(3\) is out of range: there are 3 outputs"),
        (f, rf.Laplacian(), "operator on scalar fields, but this field has 3 outputs"),
        (f, rf.Gradient(), "operator on scalar fields"),
        (f, rf.Divergence(), "3 outputs in 2 dimensions"),
        (f, rf.Component(0) + rf.Identity(), "give a number and 3 components"),
        (f, rf.Component(0) @ rf.Gradient(), "would be a matrix"),
        (f, rf.Partial((1, 0)) @ rf.Component(0), "smoothness"),
        (scalar, rf.Curl(), "single output"),
    ):
        with pytest.raises(ValueError, match=cause):
            path(x, op)
    with pytest.raises(ValueError, match="index of a Component"):
        rf.Component(-1)
    for mean in (torch.ones(2), lambda x: x[:, 0]):
        with pytest.raises(ValueError, match="3 outputs"):
            rf.RandomField(kernel, x, mean=mean)
    with pytest.raises(ValueError, match="has 3 outputs"):
        rf.diagnostics.variogram(f)


@pytest.mark.parametrize(
    "factor, own",
    [([[1.0], [-2.0], [0.5]], 0.3), ([[1.0], [-2.0], [0.5]], 1e-30), ([[0.0], [0.0], [0.0]], 1.0)],
)
def test_gradients_reach_the_mixing_even_if_singular_or_degenerate(factor, own):
    kernel, x = gpytorch.kernels.MultitaskKernel(rf.MaternKernel(1.5, 0.3), 3), torch.rand(5, 2)
    tasks = kernel.task_covar_module
    tasks.covar_factor.data, tasks.var = torch.tensor(factor), torch.full((3,), own)
    field, weights = rf.RandomField(kernel, x), torch.randn(15, 15)
    values = field.path(torch.eye(field.num_coefficients)).values().flatten(1)
    ours = torch.autograd.grad((weights * (values.T @ values)).sum(), list(kernel.parameters()))
    theirs = torch.autograd.grad((weights * kernel(x).to_dense()).sum(), list(kernel.parameters()))
    torch.testing.assert_close(ours, theirs)
    z, factor = torch.randn(field.num_coefficients), torch.tensor(factor, requires_grad=True)
    assert torch.autograd.gradcheck(lambda w: field.path(z, {"covar_factor": w})(x), factor, fast_mode=True)


def test_params_ranges_and_batches():
    grid, ranges = rf.Grid((6, 5)), {"lengthscale": (0.2, 0.5), "covar_factor": (-2, 2)}
    field = rf.RandomField(
        gpytorch.kernels.MultitaskKernel(rf.MaternKernel(1.5, 0.3), 2), grid, ranges=ranges
    )
    lengths, factors = torch.tensor([0.2, 0.5]), torch.tensor([[[1.0], [-2.0]], [[0.0], [0.3]]])
    z = torch.eye(field.num_coefficients)[:, None]
    f = field.path(z, {"lengthscale": lengths, "covar_factor": factors})
    torch.testing.assert_close(f[3, 1].values(), f(grid.points)[3, 1].view(6, 5, 2))
    for values, length, factor in zip(f.values().flatten(2).unbind(1), lengths, factors, strict=True):
        matrix = factor @ factor.T + field.kernel.task_covar_module.var.detach().diag()
        wanted = torch.kron(dense(rf.MaternKernel(1.5, float(length)), grid.points), matrix)
        assert relative_error(values.T @ values, wanted, 2) <= 1e-3


def test_other_laws_show_in_the_cumulants():
    kernel, x = multitask(rf.MaternKernel(1.5, 0.05), 2), torch.tensor([[0.0, 0.0], [1.0, 1.0]])
    field = rf.RandomField(kernel, x, coefficients="laplace")
    matrix = kernel.task_covar_module.covar_matrix.to_dense().detach()
    shared = matrix[0, 1] ** 2 / matrix[0, 0] / matrix[1, 1]
    expected = torch.stack([torch.tensor(3.0), 3 * (shared**2 + (1 - shared) ** 2)]).expand(2, 2)
    torch.testing.assert_close(field.excess_kurtosis(x), expected)
    noise = rf.NormalInverseGaussianNoise(2.0)
    levy = rf.RandomField(multitask(rf.RBFKernel(0.3), 2), rf.Grid(9), coefficients=noise)
    assert levy.sample((3,)).values().shape == (3, 9, 2)
    assert (levy.excess_kurtosis([0.5]) > 0).all()


@pytest.mark.parametrize("name", ["lcm", "helmholtz"])
def test_saving_and_data_sets(name, tmp_path):
    field, x = (
        rf.RandomField(KERNELS[name](), rf.Grid((6, 5)), mean=torch.tensor([1.0, -1.0])),
        torch.rand(3, 2),
    )
    f, data = field.sample((2,)), rf.FieldDataset(field, 10, seed=1)
    rf.save([field, f, rf.Curl() + rf.Component(1)], tmp_path / "saved")
    loaded_field, loaded, op = rf.load(tmp_path / "saved")
    assert torch.equal(loaded(x), f(x))
    torch.testing.assert_close(loaded_field.path(f.coefficients).values(), f.values())
    assert op.same_as(rf.Curl() + rf.Component(1))
    field.load_state_dict(loaded_field.state_dict())
    batch = next(iter(torch.utils.data.DataLoader(data, batch_size=4)))
    assert batch.shape == (4, 6, 5, 2) and data[:0].shape == (0, 6, 5, 2)
    torch.testing.assert_close(batch[3], data[3])


def test_pyro_has_the_joint_density_also_with_particles():
    field, x, y = rf.RandomField(KERNELS["helmholtz"](), square()), torch.rand(5, 2), torch.randn(5, 2)
    noise = torch.tensor([0.1, 0.4])

    def model():
        with pyro.plate("particles", 3, dim=-2):
            torchrf.pyro.models.regression(field, x, y, noise=noise)

    trace = pyro.poutine.trace(model).get_trace()
    trace.compute_log_prob()
    values = field.path(trace.nodes["f"]["value"].view(3, -1))(x)
    expected = torch.distributions.Normal(values, noise.sqrt()).log_prob(y).sum(-1)
    torch.testing.assert_close(trace.nodes["y"]["log_prob"], expected)
    with pytest.raises(ValueError, match="single output"):
        torchrf.pyro.models.classification(field, x)
