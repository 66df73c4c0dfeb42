"""The tiled sparse factor and its pattern, against dense algebra."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from torchrf.linalg.tiled_factor import TiledFactor, regress
from torchrf.linalg.tiles import Ordered, Stage, bisect, first_distinct, levels

pytestmark = pytest.mark.usefixtures("double")


def ordered_with_stages(points, tile, neighbors):
    found = levels(points)
    ordered, stages, start = Ordered(points[np.concatenate(found)], points.shape[1]), [], 0
    for level in found:
        for own, before in ordered.by_color(ordered.tiles(start, start + len(level), tile)):
            sets = ordered.conditioning_sets(own, neighbors, start, before)
            stages.append(Stage(torch.as_tensor(own), torch.as_tensor(sets)))
        start += len(level)
    return torch.as_tensor(ordered.places), stages


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 200), st.integers(1, 4), st.integers(1, 9), st.sampled_from([0, 1, 8]))
def test_every_point_is_drawn_once_and_after_its_conditioning_set(count, dim, tile, digits):
    points = 1e5 + np.random.default_rng(count).standard_cauchy((count, dim)).round(digits)
    drawn = set()
    for stage in ordered_with_stages(points, tile, 7)[1]:
        for row in stage.given.tolist():
            row = [index for index in row if index >= 0]
            assert len(set(row)) == len(row) == min(7, len(drawn)) and set(row) <= drawn
        own = stage.own[stage.own >= 0].tolist()
        assert not drawn & set(own)
        drawn |= set(own)
    assert drawn == set(range(count))


def test_early_levels_fill_the_set_however_it_clusters():
    noise = np.random.default_rng(0)
    points = np.vstack([1e-4 * noise.random((3000, 2)), noise.random((200, 2))])
    early = np.concatenate(levels(points))[:100]
    assert cKDTree(points[early]).query(points)[0].max() < 0.15


def test_cuts_lead_to_the_tiles():
    points = np.random.default_rng(0).random((203, 3))
    tiles, axes, cuts = bisect(points, 12)
    for leaf, tile in enumerate(tiles):
        for point in points[tile[tile >= 0]]:
            node = 0
            while node < len(cuts) and point[axes[node]] != cuts[node]:
                node = 2 * node + 1 + (point[axes[node]] > cuts[node])
            assert node < len(cuts) or node - len(cuts) == leaf


def test_first_distinct():
    table = np.array([[5, 5, -1, 2, 7, 2, 9], [1, 1, 1, 1, -1, 1, 0]])
    assert first_distinct(table, 3).tolist() == [[5, 2, 7], [1, 0, -1]]


def test_the_factor_is_the_product_of_dense_conditionals():
    x, stages = ordered_with_stages(np.random.default_rng(0).random((90, 2)), 5, 12)
    matrix = 40 * torch.exp(-torch.cdist(x, x) / torch.tensor([0.2, 0.5])[:, None, None])
    factor = TiledFactor(
        stages, [regress(lambda i: matrix[:, i[:, :, None], i[:, None]], each, 0.0) for each in stages]
    )
    wanted = torch.zeros_like(matrix)
    for stage in stages:
        for own, index in zip(stage.own, stage.index, strict=True):
            own, index = own[own >= 0], index[index >= 0]
            inverse = torch.linalg.cholesky(matrix[:, index[:, None], index]).inverse()
            wanted[:, own[:, None], index] = inverse[:, len(index) - len(own) :]
    identity = torch.eye(90)
    torch.testing.assert_close(factor.solve(identity), wanted.inverse())
    torch.testing.assert_close(factor.rsolve(identity), wanted.inverse().mT)
    logdet = 2 * sum(each.log().sum((1, 2)) for each in factor.deviations())
    torch.testing.assert_close(logdet, -torch.logdet(wanted.mT @ wanted))


def test_an_indefinite_matrix_is_named():
    stage = Stage(torch.tensor([[0, 1]]), torch.zeros(1, 0, dtype=torch.long))
    with pytest.raises(ValueError, match="not positive definite"):
        regress(lambda index: torch.tensor([[[1.0, 1.1], [1.1, 1.0]]]), stage, 0.0)
