"""What holds for every kernel."""

import copy
import math
import pickle

import pytest
import torch
from linear_operator import to_dense
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchrf as rf
from tests.kernels.cases import OURS, SEVERAL, THEIRS, make
from torchrf._core.execution import host_checks
from torchrf._core.trees import map_tensors
from torchrf.errors import SmoothnessError
from torchrf.kernels import freeze, natural_parameters

pytestmark = [pytest.mark.usefixtures("double"), pytest.mark.parametrize("name", [*OURS, *THEIRS, *SEVERAL])]


def close(actual, expected, tolerance=1e-11):
    scale = max(1.0, float(expected.detach().abs().max()))
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * scale)


def points():
    """Two sets that share their first point."""
    x, y = torch.rand(5, 2), torch.rand(4, 2)
    y[0] = x[0]
    return x, y


def operator_for(covariance):
    """One of the highest order, up to 2, that the kernel allows."""
    nu = covariance.in_dimension(2).smoothness
    op = (lambda x: 1 + x[:, 0]) * rf.Identity() + rf.Average([[0.01, 0.0], [0.0, 0.02]], [0.3, 0.9])
    op = op + rf.Directional([0.5, -2.0]) if nu > 1 else op
    op = op + rf.Laplacian() - 2 * rf.Partial((1, 1)) if nu > 2 else op
    return on_one_output(op, covariance)


def on_one_output(op, covariance):
    """Where there are several, the operator on a mixture of them."""
    return op @ (rf.Component(0) - 0.5 * rf.Component(1)) if covariance.outputs else op


@pytest.mark.parametrize("batch", [(), (3,)])
def test_frozen_covariance_is_the_kernel(name, batch):
    kernel, (x, y) = make(name, batch_shape=torch.Size(batch)), points()
    covariance = freeze(kernel)
    matrix, t = covariance(x, y), covariance.outputs or 1
    assert covariance.batch_shape == batch
    close(matrix, to_dense(kernel(x, y)))
    close(covariance.diagonal(x), to_dense(kernel(x)).diagonal(0, -2, -1))
    close(covariance.diagonal(x[:4], y), matrix.diagonal(0, -2, -1))
    close(torch.stack([member(x, y) for member in covariance.members()]), matrix.reshape(-1, 5 * t, 4 * t))
    assert covariance(x[:0], y).shape == (*batch, 0, 4 * t)
    assert covariance(x, y[:0]).shape == (*batch, 5 * t, 0)


def test_points_with_batch_axes_equal_a_loop(name):
    covariance = freeze(make(name, batch_shape=torch.Size([3])))
    x, y = torch.rand(2, 1, 4, 2), torch.rand(4, 2)
    plain = on_one_output(rf.Identity(), covariance)
    y = plain.at(y)
    for op in (plain, operator_for(covariance)):
        expected = torch.stack([covariance(op.at(each[0]), y) for each in x])
        close(covariance(op.bind(x), y), expected)
        close(covariance.diagonal(y, op.bind(x)), expected.diagonal(0, -2, -1))


def test_is_symmetric_and_positive_semidefinite(name):
    x = torch.rand(60, 2)
    matrix = freeze(make(name))(x, x)
    close(matrix, matrix.mT)
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-9 * matrix.max()


def test_stationary_ones_ignore_map_coordinates(name):
    covariance, shift = freeze(make(name)), torch.tensor([500000.0, 5700000.0])
    x, y = [(p + shift) - shift for p in points()]
    if covariance.stationary:
        close(covariance(x + shift, y + shift), covariance(x, y))
    else:
        assert not torch.allclose(covariance(x + 1, y + 1), covariance(x, y))


def test_precision_follows_the_points(name):
    kernel, (x, y) = make(name).float(), points()
    exact = freeze(kernel)(x, y)
    close(freeze(kernel, dtype=torch.float32)(x, y), exact, 2e-6)
    with torch.autocast(x.device.type, dtype=torch.bfloat16):
        single = freeze(kernel, dtype=torch.float32)(x.float(), y.float())
    close(single, exact.float(), 1e-5)


def test_large_matrices_equal_their_rows(name):
    kernel, x = make(name), torch.rand(450, 2)
    with torch.no_grad():
        covariance = freeze(kernel)
        matrix = covariance(x, x)
    close(
        matrix.unflatten(0, (450, -1))[[0, 224, 225, 449]].flatten(0, 1), covariance(x[[0, 224, 225, 449]], x)
    )
    close(freeze(kernel)(x, x), matrix)


def test_operators_equal_autograd_also_at_coincident_points(name):
    covariance, (x, y) = freeze(make(name)), points()
    op = operator_for(covariance)
    # A tabulated convolution has three derivatives by autograd.
    right = rf.Partial((1, 0)) if name == "convolution-wendland" else op
    matrix = covariance(op.at(x), right.at(y))
    plain, left = on_one_output(rf.Identity(), covariance), op.left if covariance.outputs else op
    scalar = left if right is op else right
    expected = (
        left.at(x)
        .apply_to(lambda u: scalar.at(y).apply_to(lambda v: covariance(plain.at(u), plain.at(v))).mT)
        .mT
    )
    close(matrix, expected, 1e-9)
    close(covariance.diagonal(op.at(x)[:4], right.at(y)), matrix.diagonal())


def test_derivatives_equal_finite_differences(name):
    covariance, x, y = freeze(make(name)), torch.rand(3, 2), torch.rand(2, 2)
    assert torch.autograd.gradcheck(lambda u: covariance(u, y), x.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda u: covariance(u, y), x, fast_mode=True)


def test_too_many_derivatives_are_refused(name):
    covariance, (x, y) = freeze(make(name)), points()
    nu = covariance.in_dimension(2).smoothness
    if nu < math.inf:
        with pytest.raises(SmoothnessError, match=r"smoothness.*asked"):
            covariance(x, on_one_output(rf.Partial((math.ceil(nu) or 1, 0)), covariance).at(y))
    order = max(math.ceil(min(nu, 3)) - 1, 0)
    assert (covariance.diagonal(on_one_output(rf.Partial((order, 0)), covariance).at(x)) >= 0).all()


def test_gradients_in_the_parameters(name):
    kernel, (x, y) = make(name), points()
    op = operator_for(freeze(kernel))
    values = natural_parameters(kernel)

    def matrix(*tensors):
        return freeze(kernel, dict(zip(values, tensors, strict=True)))(op.at(x), op.at(y))

    close(matrix(*values.values()), freeze(kernel)(op.at(x), op.at(y)))
    if values:
        inputs = [value.detach().requires_grad_() for value in values.values()]
        assert torch.autograd.gradcheck(matrix, inputs, fast_mode=True)


def test_params_add_batch_axes(name):
    kernel, (x, y) = make(name), points()
    values = {key: value for key, value in natural_parameters(kernel).items() if "basis" not in key}
    for key, value in values.items():
        covariance = freeze(kernel, {key: torch.stack([value, 1.5 * value])})
        expected = torch.stack([freeze(kernel, {key: factor * value})(x, y) for factor in (1.0, 1.5)])
        close(covariance(x, y), expected)
        close(covariance.members()[1](x, y), expected[1])
    with pytest.raises(ValueError, match="params names 'width'"):
        freeze(kernel, {"width": torch.ones(())})


def test_covariance_is_a_fixed_and_movable_copy(name):
    kernel, (x, y) = make(name), points()
    with torch.no_grad():
        covariance = freeze(kernel)
    before = covariance(x, y)
    for parameter in kernel.parameters():
        parameter.data += 1
    assert torch.equal(covariance(x, y), before)
    assert torch.equal(pickle.loads(pickle.dumps(covariance))(x, y), before)
    single = map_tensors(covariance, lambda tensor: tensor.float() if tensor.is_floating_point() else tensor)
    close(single(x.float(), y.float()), before.float(), 1e-5)


def test_survives_state_dict_deepcopy_and_pickle(name):
    kernel, (x, y) = make(name), points()
    expected = to_dense(kernel(x, y))
    fresh = make(name)
    fresh.load_state_dict(kernel.state_dict())
    for clone in (fresh, copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
        assert torch.equal(to_dense(clone(x, y)), expected)


def test_inference_mode_leaves_no_trace(name):
    kernel, (x, y) = make(name), points()
    op = operator_for(freeze(kernel))
    with torch.inference_mode():
        inferred = freeze(kernel)(op.at(x), y)
    values = freeze(kernel)(op.at(x), y.requires_grad_())
    close(values, inferred.clone())
    assert torch.autograd.grad(values.sum(), y)[0].isfinite().all()


def test_function_transforms(name):
    kernel, x, y = make(name), torch.rand(3, 2), torch.rand(4, 2)

    def row(point):
        return freeze(kernel)(point[None], y).flatten()

    close(torch.func.vmap(row)(x), freeze(kernel)(x, y).view(3, -1))
    expected = torch.autograd.functional.jacobian(row, x[0])
    close(torch.func.vmap(torch.func.jacrev(row))(x)[0], expected)
    close(torch.func.jacfwd(row)(x[0]), expected)
    for key, value in natural_parameters(kernel).items():

        def total(tensor, key=key):
            return freeze(kernel, {key: tensor})(x, y).sum()

        slopes = torch.func.vmap(torch.func.grad(total))(torch.stack([value, 1.1 * value]))
        close(slopes[0], torch.autograd.functional.jacobian(total, value))


def compare_with_eager(trace, kernel, derivative=True):
    (x, y), op = points(), operator_for(freeze(kernel))
    op = on_one_output(rf.Partial((1, 0)), freeze(kernel)) if op.order and derivative else None

    def matrix(u, v, *parameters):
        return freeze(kernel)(rf.operators.functionals(u, op), v)

    y[0] += 0.01 * (freeze(kernel).smoothness <= 2)
    traced = trace(matrix, (torch.rand(5, 2), torch.rand(4, 2).requires_grad_(), *kernel.parameters()))
    inputs = [y.requires_grad_(), *kernel.parameters()]
    results = [function(x, *inputs) for function in (traced, matrix)]
    close(*results)
    for actual, expected in zip(
        *[torch.autograd.grad(r.sum(), inputs, materialize_grads=True) for r in results], strict=True
    ):
        close(actual, expected, 1e-9)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_jit_trace(name):
    # The tracer cannot follow autograd through a network.
    derivative = not name.endswith("-module")
    compare_with_eager(
        lambda f, example: torch.jit.trace(f, example, check_trace=False), make(name), derivative
    )


@pytest.mark.slow
@pytest.mark.needs_recent_torch
def test_compiles_to_one_graph(name):
    torch.compiler.reset()
    compare_with_eager(lambda f, _: torch.compile(f, fullgraph=True, backend="aot_eager"), make(name))


class NoHostReads(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert func not in (torch.ops.aten._local_scalar_dense.default, torch.ops.aten.nonzero.default)
        return func(*args, **(kwargs or {}))


def test_needs_no_host_and_stays_on_its_device(name):
    kernel, (x, y) = make(name), points()
    op = operator_for(freeze(kernel))
    outputs = freeze(kernel).outputs or 1
    freeze(kernel)(op.at(x), y)
    with host_checks(False), NoHostReads():
        freeze(kernel)(op.at(x), y)
    assert freeze(kernel, device="meta")(op.at(x.to("meta")), y.to("meta")).is_meta
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        assert freeze(kernel)(op.at(mode.from_tensor(x)), mode.from_tensor(y)).shape == (5, 4 * outputs)
