import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Gamma, LogNormal, Uniform
from torch.utils.data import DataLoader, DistributedSampler

import torchrf as rf
from tests.jobs import batched
from torchrf.data._seeding import generators

CPU = torch.device("cpu")


def make_field(dtype=None, **options):
    return rf.RandomField(rf.scaled(rf.MaternKernel(1.5, 0.3), 2.0), rf.Grid((6, 5), dtype=dtype), **options)


def same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=100 * torch.finfo(first.dtype).eps)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ("fft", "newton", "cholesky", "lanczos", "cg")),
        {"method": "fourier", "tol": 0.02},
        {"coefficients": "laplace", "mean": 1.0},
        {"coefficients": Gamma(2.0, 1.0)},
    ],
    ids=str,
)
def test_an_item_depends_on_the_seed_and_its_index_alone(options, dtype):
    field = make_field(dtype, **options)
    state = torch.get_rng_state()
    data = rf.FieldDataset(field, 7, seed=5)
    singles = torch.stack([data[i] for i in range(7)])
    assert torch.equal(torch.get_rng_state(), state)
    assert singles.shape == (7, 6, 5) and singles.dtype == dtype and not singles.requires_grad
    same(torch.cat(list(DataLoader(data, batch_size=3, sampler=[6, 2, 2, 0]))), singles[[6, 2, 2, 0]])
    same(torch.stack(list(data)), singles)
    same(rf.FieldDataset(make_field(dtype, **options), 10**12, 5)[:7], singles)


@pytest.mark.parametrize("context", ["fork", "spawn"])
@pytest.mark.slow
def test_workers(context):
    field, options = make_field(), {"transform": rf.data.LogNormal(0, 0.2), "params": {"outputscale": (1, 2)}}
    data = rf.FieldDataset(field, 12, 1, **options)
    wanted = data[:]
    workers = {"num_workers": 2, "multiprocessing_context": context}
    same(torch.cat(list(DataLoader(data, batch_size=5, **workers))), wanted)
    if context == "fork":
        for size, join in (3, torch.cat), (None, torch.stack):
            loader = DataLoader(
                rf.FieldStream(field, 1, batch_size=size, **options), batch_size=None, **workers
            )
            same(join(list(itertools.islice(loader, 12 // (size or 1)))), wanted)


def test_ranks_share_the_items_out():
    field = make_field()
    data = rf.FieldDataset(field, 24, 2)
    for rank in range(3):
        sampler = DistributedSampler(data, 3, rank, shuffle=False)
        same(torch.cat(list(DataLoader(data, batch_size=4, sampler=sampler))), data[rank::3])
        stream = rf.FieldStream(field, 2, batch_size=2, start=6, rank=rank, world_size=3)
        same(torch.stack(list(itertools.islice(stream, 3))), data[6:].reshape(3, 3, 2, 6, 5)[:, rank])


def test_items_are_independent_with_the_kernel_as_covariance(double):
    field, count = make_field(), 4000
    first, second = (rf.FieldDataset(field, count + 1, seed)[:].flatten(1) for seed in (0, 1))
    wanted = field.kernel(field.domain.points).to_dense()
    allowed = 5 * 2.0 * math.sqrt(2 / count)
    assert (first.T @ first / count - wanted).abs().max() < allowed
    for left, right in (first, second), (first[1:], first[:-1]), (first[1:], second[:-1]):
        assert (left.T @ right / count).abs().max() < allowed
    assert len(torch.cat([first, second]).unique(dim=0)) == 2 * count + 2


@pytest.mark.slow
def test_streams_do_not_collide_as_32_bit_seeds_would():
    # Among this many 32-bit seeds, about 18 pairs are equal.
    streams = generators(0, range(400_000), "coefficients", CPU)
    assert len({int(torch.randint(2**62, (), generator=g, device=CPU)) for g in streams}) == 400_000


@given(st.integers(0, 2**80), st.integers(0, 2**62))
def test_a_stream_changes_with_each_part_of_its_key(seed, index):
    def first(seed, indices, purpose="a"):
        return [
            int(torch.randint(2**62, (), generator=g, device=CPU))
            for g in generators(seed, indices, purpose, CPU)
        ]

    own, other, repeated = first(seed, [index, index + 2**32, index])
    assert own == repeated
    assert own not in [other, *first(seed + 2**32, [index]), *first(seed, [index], "b")]


def test_a_batch_is_drawn_at_once(monkeypatch):
    data, calls, values = rf.FieldDataset(make_field(), 64), [], rf.Path.values
    monkeypatch.setattr(rf.Path, "values", lambda f: calls.append(len(f)) or values(f))
    list(DataLoader(data, batch_size=32))
    assert calls == [32, 32]


def test_training_the_field_changes_no_item():
    field = make_field(mean=torch.nn.Linear(2, 1))
    data = rf.FieldDataset(field, 3)
    before = data[:]
    with torch.no_grad():
        for parameter in field.parameters():
            parameter.sub_(2)
    assert torch.equal(data[:], before)
    assert rf.FieldDataset(field, 3).field.report.error <= field.tol


@pytest.mark.parametrize("method", ["fft", "newton"])
@pytest.mark.parametrize("law", [(0.1, 0.6), LogNormal(-1.5, 0.2)], ids=["pair", "log-normal"])
def test_items_have_the_parameters_drawn_for_them(method, law, double):
    field, count = make_field(method=method), 600
    params = {"lengthscale": law, "outputscale": Uniform(0.1, 30.0)}
    data = rf.FieldDataset(field, count, params=params, return_params=True)
    values, drawn = data[:]
    same(data[17][0], values[17])
    assert data[17][1]["lengthscale"] == drawn["lengthscale"][17]
    assert abs(torch.corrcoef(torch.stack(list(drawn.values())))[0, 1]) < 5 / math.sqrt(count)
    assert not field.ranges
    # Whitened by its own Matérn 3/2 covariance, each item is standard normal.
    r = math.sqrt(3) * torch.cdist(*[field.domain.points] * 2) / drawn["lengthscale"][:, None, None]
    factor = torch.linalg.cholesky(drawn["outputscale"][:, None, None] * (1 + r) * (-r).exp())
    white = torch.linalg.solve_triangular(factor, values.reshape(count, 30, 1), upper=False)
    assert abs(white.square().mean() - 1) < 5 * math.sqrt(2 / white.numel())


def test_one_lengthscale_per_axis_is_not_taken_for_a_batch():
    field = rf.RandomField(rf.MaternKernel(1.5, [0.2, 0.2]), rf.Grid((6, 5)))
    data = rf.FieldDataset(field, 2, params={"lengthscale": ([0.1, 0.3], [0.2, 0.4])}, return_params=True)
    values, drawn = data[:]
    assert drawn["lengthscale"].shape == (2, 2)
    same(values[1], data[1][0])


def test_batched_kernels_point_sets_posteriors_and_transforms():
    x = torch.rand(9, 2)
    data = rf.FieldDataset(rf.RandomField(batched(2), x), 4, transform=lambda a: {"a": a, "total": a.sum()})
    assert data[-1]["a"].shape == (2, 9) and data[1:3]["total"].shape == (2,)
    post = rf.condition(rf.MaternKernel(1.5, 0.3), rf.Observation(x[:2], torch.tensor([1.0, -2.0])))
    torch.testing.assert_close(
        rf.FieldDataset(post.field(x), 4)[3][:2], torch.tensor([1.0, -2.0]), atol=1e-4, rtol=0
    )


def test_indices():
    data = rf.FieldDataset(make_field(), 5)
    same(data[torch.tensor([4, 0])], data[[-1, 0]])
    assert torch.equal(data[torch.tensor(2)], data[2])
    assert data[5:].shape == (0, 6, 5)
    for index, error in (5, IndexError), (-6, IndexError), (1.0, TypeError), (True, TypeError):
        with pytest.raises(error, match="index"):
            data[index]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": -1}, "size"),
        ({"seed": 0.5}, "seed"),
        ({"field": rf.MaternKernel()}, "field"),
        ({"transform": "exp"}, "transform"),
        ({"return_params": True}, "params="),
        ({"params": {"width": (1, 2)}}, "width"),
        ({"params": {"lengthscale": (2, 1)}}, "lowest < highest"),
        ({"params": {"lengthscale": 0.3}}, "distribution"),
        ({"params": {"lengthscale": torch.distributions.Normal(0.1, 1.0)}}, "positive"),
        ({"params": {"lengthscale": ([1, 1], [2, 2])}}, "draws 2 numbers"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rf.FieldDataset(**{"field": make_field(), "size": 3, **options})


def test_refusals():
    with pytest.raises(ValueError, match="Grid or a point set"):
        rf.FieldDataset(rf.RandomField(rf.MaternKernel(), rf.Box(0, 1)), 3)
    with pytest.raises(ValueError, match="smaller batches"):
        rf.FieldDataset(make_field(), 10**12)[:]
    with pytest.raises(ValueError, match="rank must be below"):
        rf.FieldStream(make_field(), rank=2, world_size=2)
