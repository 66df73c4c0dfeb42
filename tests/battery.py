"""The checks that every method must pass. They compare paths with the kernel, never with the sampler's report."""

import copy
import itertools
import math

import gpytorch
import numpy as np
import torch

import torchrf as rf
from torchrf._core.devices import has_float64, to_precise


def check_points(domain, count=60):
    """Points of the domain: its extremes, scattered ones, and close pairs. On the host, if need be for float64."""
    generator, domain = np.random.default_rng(7), domain.precise
    if isinstance(domain, rf.domains.FiniteDomain):
        rows = np.union1d(
            generator.permutation(domain.size)[:count], [0, min(1, domain.size - 1), domain.size - 1]
        )
        return domain.points[torch.as_tensor(rows, device=domain.device)].double()
    unit = torch.as_tensor(generator.uniform(-0.1, 1.1, (8 * count, domain.dim)), device=domain.device)
    points = domain.project(torch.lerp(domain.lower, domain.upper, unit))
    points = points[domain.contains(points)][:count]
    beside = torch.lerp(points[: count // 4], points[-(count // 4) :], 0.01)
    return torch.cat([points, beside[domain.contains(beside)]])


def kernel_matrix(kernel, domain, x, op=None):
    """The target covariance in float64, by the kernel's own `forward`; wrapped on a periodic Grid."""
    kernel = kernel if op is None else rf.OperatorKernel(kernel, op)
    if domain is not None and not has_float64(domain.device):
        kernel, domain = copy.deepcopy(kernel).cpu(), domain.precise
    with torch.no_grad(), gpytorch.settings.debug(False), x.device:
        if not getattr(domain, "periodic", False):
            return kernel(x, x.clone()).to_dense().double()
        periods = domain.upper - domain.lower
        shifts = itertools.product(range(-8, 9) if domain.dim < 3 else range(-3, 4), repeat=domain.dim)
        images = x + periods.new_tensor(list(shifts))[:, None] * periods
        return kernel(x, images.flatten(0, 1)).to_dense().unflatten(-1, images.shape[:2]).sum(-2)


def basis_values(field, evaluate):
    """What `evaluate` gives for each unit coefficient vector, in float64: `(m, *batch, ...)`."""
    size, pieces = field.num_coefficients, []
    step = max(1, 2**22 // size)
    with torch.no_grad():
        for start in range(0, size, step):
            units = torch.zeros(min(step, size - start), size, dtype=field.domain.dtype)
            units.diagonal(start).fill_(1)
            pieces.append(
                evaluate(field.path(units.reshape(len(units), *[1] * len(field.batch_shape), size)))
            )
    return to_precise(torch.cat(pieces))


def path_covariance(field, x, op=None):
    """The exact covariance of the paths: from every unit z if they are few, else by the adjoint of z -> f(x)."""
    size = field.num_coefficients
    # A draw on a lattice costs as much however few its coefficients are.
    if size <= (100 if field.report.method in ("fft", "convolution", "haar") else 2000):
        values = basis_values(field, lambda f: f(x, op)).movedim(0, -1)
    else:
        z = torch.zeros(len(x), *field.batch_shape, size, dtype=field.domain.dtype, requires_grad=True)
        (values,) = torch.autograd.grad(field.path(z)(x, op).diagonal(dim1=0, dim2=-1).sum(), z)
        values = to_precise(values).movedim(0, -2)
    return values @ values.mT


def relative_error(covariance, wanted):
    scale = wanted.diagonal(dim1=-2, dim2=-1).amax(-1)
    return float(((covariance - wanted).abs().amax((-2, -1)) / scale).max())


def check_promise(field):
    """The paths' covariance is within `tol`, and the report and `covariance` tell the truth about it."""
    domain, report = field.domain, field.report
    x = check_points(domain)
    wanted, drawn = kernel_matrix(field.kernel, domain, x), path_covariance(field, x)
    error = relative_error(drawn, wanted)
    assert field.expansion.fixed_size or max(error, report.error) <= field.tol
    assert report.error >= (error if report.is_bound else error / 2)
    assert relative_error(to_precise(field.covariance(x).detach()), drawn) <= 0.5 * field.tol
    if isinstance(domain, rf.Grid | rf.LonLatGrid) and field.tol <= 1e-3 and not field.expansion.fixed_size:
        check_increments(field)
    for index in itertools.product(range(field.derivatives + 1), repeat=domain.dim):
        if 0 < sum(index) <= field.derivatives:
            op = rf.Surface(rf.Partial(index)) if domain.sphere_radius else rf.Partial(index)
            assert (
                relative_error(path_covariance(field, x, op), kernel_matrix(field.kernel, domain, x, op))
                <= field.tol
            )


def check_increments(field):
    """The difference of neighbouring nodes has the kernel's variance within 1%, in a corner and in the middle."""
    grid = field.domain
    nodes = grid.precise.points.double().reshape(*grid.shape, grid.dim)
    pairs = [
        nodes[tuple(k + step * (a == axis) for a, k in enumerate(start))]
        for axis, start in itertools.product(
            range(grid.own_dim), ([0] * grid.own_dim, [(n - 1) // 2 for n in grid.shape])
        )
        if grid.shape[axis] > 1
        for step in (0, 1)
    ]
    if pairs:
        x = torch.stack(pairs)
        differences = torch.block_diag(*[x.new_tensor([[1.0, -1.0]])] * (len(x) // 2))
        matrix = kernel_matrix(field.kernel, grid, x)
        wanted, drawn = (
            ((differences @ m) * differences).sum(-1) for m in (matrix, path_covariance(field, x))
        )
        variances = matrix.diagonal(dim1=-2, dim2=-1)[..., ::2]
        resolved = wanted > (1e-9 if grid.dtype == torch.float32 else 1e-11) * variances
        assert ((drawn / wanted - 1).abs()[resolved] <= 0.01).all()


def check_by_sampling(field, count=4000):
    """Seeded draws have the kernel's covariance within five standard errors: the check for random bases."""
    x = check_points(field.domain, 12)
    wanted = kernel_matrix(field.kernel, field.domain, x)
    values = to_precise(
        field.sample((count,), generator=torch.Generator(field.domain.device).manual_seed(1))(x)
    )
    products = values[..., :, None] * values[..., None, :]
    allowed = 5 * products.std(0) / math.sqrt(count) + field.tol * wanted.diagonal(dim1=-2, dim2=-1).max()
    assert ((products.mean(0) - wanted).abs() <= allowed).all()


def check_point_sets(f, x, op=None, tolerance=1e-8):
    """Points `(..., n, d)` give what each set gives alone, and so do the gradients in them."""
    x, leading = x.detach().requires_grad_(op is None), torch.broadcast_shapes(f.shape, x.shape[:-2])
    sets, own = x.expand(*leading, -1, -1), len(leading) - len(f.shape)
    rows = [
        f(sets[index], op)[tuple(min(k, n - 1) for k, n in zip(index[own:], f.shape, strict=True))]
        for index in itertools.product(*map(range, leading))
    ]
    with torch.no_grad():
        values = f(x, op)
    wanted = torch.stack(rows).unflatten(0, leading)
    torch.testing.assert_close(values, wanted, rtol=tolerance, atol=tolerance)
    if op is None:
        gradients = [torch.autograd.grad(each.square().sum(), x)[0] for each in (f(x), wanted)]
        torch.testing.assert_close(*gradients, rtol=tolerance, atol=100 * tolerance)
