"""Summarising the data under each node of a tree by a few pseudo-observations.

A parent takes the 2 `WIDTH` (pseudo-)observations y = f(x) + e of its children, picks half of their locations as
inducing points z by a pivoted Cholesky factorisation, and splits y in two:

    details   c = y_o − A y_z, with A = K_oz K_zz⁻¹ for the other locations o. These are independent of f(z).
    summary   u = y_z − E[e_z | c] = f(z) + e′, where e′ has a small, full covariance matrix.

So noisy data are averaged and exact ones are thinned. The one approximation is to take e′ as independent of all that
lies outside the node. It costs little where the details are noise, or where the node is far from what is predicted.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.conditioning.solvers.sparse.precision import DOUBLE, Precision
from torchrf.conditioning.solvers.sparse.tree import WIDTH, Tree
from torchrf.covariance import Covariance
from torchrf.operators import Functionals

# Shares of the diagonal that are added to a matrix, in turn. One that needs more is indefinite, not merely rounded.
_JITTERS = (1e-14, 1e-13, 1e-12, 1e-11, 1e-10, 1e-9)
# The noise of the copies that fill the last leaf, as a multiple of the largest variance.
_PADDING = 1e16
# The most signal in a quiet node's details. Measured against dense solves, its correction leaves under these shares of
# the squared error: of the descendants' signal over its own, of its own signal, and in any case.
_QUIET, _DEEPER, _SECOND_ORDER, _LEAST_LEFT = 2.0, 0.5, 0.1, 1e-3
# The rows of a symmetric matrix that are evaluated at once.
_STRIP = 128


class Summarised(NamedTuple):
    """Data vectors as the nodes see them, each `(nodes, WIDTH, columns)`: u, and c scaled to unit variance."""

    values: Tensor
    details: Tensor


class Summaries:
    """The summaries' locations and errors, and the linear maps that lead to them. All is differentiable.

    Args:
        tree: The tree over the data.
        covariance: A positive definite kernel without a batch.
        data: Their functionals: values, of a scalar field or of any outputs.
        noise: Their errors' variances, `(n,)`.

    Attributes:
        sites: The data at which each node's summary lies, `(nodes, WIDTH)`; `others` are those of its details.
        noise: The covariance of each summary's errors, `(nodes, WIDTH, WIDTH)`.
        whiten: Scales each summary to unit variance.
        to_summary: Gives u from (y_z, y_o), `(nodes, WIDTH, 2 WIDTH)`; `to_details` likewise gives the scaled c.
        own_signal: The degrees of freedom of the field in a node's details, on the host.
        signal: The same with those of its descendants: all that its summary leaves out.
        quiet: Whether a node's details are mostly noise, so that a conditioning set corrects for them.
        share: The squared error that a used node leaves, as a multiple of what its own details would change.
        lost: The signal that it leaves out then.
        units: With several outputs, the typical variance of each datum's, so that a small one is not passed over.
        scale: The typical variance; the smallest of the outputs'.
    """

    def __init__(self, tree: Tree, covariance: Covariance, data: Functionals, noise: Tensor) -> None:
        self.tree, self.covariance, self.data, self.points = tree, covariance, data, data.points
        rows, total = self.index(tree.rows), len(tree)
        self.sites = torch.cat([rows, rows.new_zeros(total - len(rows), WIDTH)])
        self.others, self.order = self.sites.clone(), rows.new_zeros(total, 2 * WIDTH)
        self.noise, self.whiten = (noise.new_zeros(total, WIDTH, WIDTH) for _ in range(2))
        self.to_summary, self.to_details = (noise.new_zeros(total, WIDTH, 2 * WIDTH) for _ in range(2))
        self.own_signal, self.signal = np.zeros((2, total))
        variances = covariance.diagonal(data).detach()
        self.units = _output_variances(variances, data) if data.has_outputs else None
        typical = float(variances.mean()) or float(noise.detach().mean()) or 1.0
        self.scale = typical if self.units is None else float(self.units.min())
        padding = (_PADDING * (typical + noise.detach().max())).expand(rows.numel() - len(noise))
        errors = torch.cat([noise[rows.flatten()[: len(noise)]], padding]).view_as(rows)
        for batch in self._batches([range(len(rows))]):
            self._store(batch, self._gram(rows[batch]), torch.diag_embed(errors[batch]))
        for batch in self._batches(tree.levels):
            self._merge(batch)
        own, deeper = self.own_signal, (self.signal - self.own_signal) / (self.own_signal + 1e-9)
        self.quiet = own <= _QUIET
        self.share = np.where(self.quiet, _DEEPER * deeper + _SECOND_ORDER * own + _LEAST_LEFT, 1 + deeper)
        self.lost = np.where(self.quiet, self.signal - own + _SECOND_ORDER * own**2, self.signal)

    def index(self, numbers: np.ndarray) -> Tensor:
        return torch.as_tensor(numbers, device=self.points.device)

    def _batches(self, levels: list[range]) -> list[slice]:
        runs = [level[some] for level in levels for some in chunks(len(level), 4096, self.points.device)]
        return [slice(run.start, run.stop) for run in runs]

    def _gram(self, rows: Tensor) -> Tensor:
        return self.covariance(self.data[rows], self.data[rows])

    def _store(self, batch: slice, gram: Tensor, noise: Tensor) -> None:
        self.noise[batch] = noise
        with torch.no_grad():
            self.whiten[batch] = _inverse(self.cholesky(gram + noise))

    def _merge(self, batch: slice) -> None:
        children, z, o = self.tree.children[batch], slice(WIDTH), slice(WIDTH, None)
        rows, below = self.sites[self.index(children)].flatten(1), self.noise[self.index(children)]
        gram = self._gram(rows)
        noise = torch.zeros_like(gram)
        noise[:, z, z], noise[:, o, o] = below.unbind(1)
        signal, errors = gram.detach(), noise.detach().diagonal(dim1=1, dim2=2)
        if self.units is not None:
            inverse = self.units[rows].rsqrt()
            signal, errors = signal * inverse[:, None] * inverse[..., None], errors * inverse.square()
        order = _pivots(signal, errors)
        rows = rows.gather(1, order)
        gram, noise = (_reordered(_reordered(matrix, order).mT, order) for matrix in (gram, noise))
        factor = self.cholesky(gram, least=1e-13)
        weights = torch.linalg.solve_triangular(factor[:, z, z], factor[:, o, z], upper=False, left=False)
        identity = torch.diag_embed(torch.ones_like(weights[:, 0]))
        contrast = torch.cat([-weights, identity], 2)
        unresolved, shared = factor[:, o, o], contrast @ noise
        whiten = _inverse(self.cholesky(unresolved @ unresolved.mT + shared @ contrast.mT))
        to_details, regression = whiten @ contrast, (whiten @ shared[..., z]).mT
        self.order[batch], self.sites[batch], self.others[batch] = order, rows[:, z], rows[:, o]
        self.to_details[batch] = to_details
        self.to_summary[batch] = torch.cat([identity, 0 * identity], 2) - regression @ to_details
        self._store(batch, gram[:, z, z], noise[:, z, z] - regression @ regression.mT)
        self.own_signal[batch] = (whiten @ unresolved).detach().square().sum((1, 2)).cpu().numpy()
        self.signal[batch] = self.own_signal[batch] + self.signal[children].sum(1)

    def cholesky(self, matrix: Tensor, least: float = _JITTERS[0]) -> Tensor:
        """The factor of a matrix whose diagonal is raised in place, just enough to outweigh its rounding errors."""
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        size = diagonal.detach().abs() + 1e-3 * self.scale
        for jitter in (share for share in _JITTERS if share >= least):
            diagonal += jitter * size
            factor, failed = torch.linalg.cholesky_ex(matrix)
            if not bool(failed.any()):
                return factor
        if not math.isfinite(matrix.detach().tril().sum()):
            raise ValueError("the kernel gives NaN or infinity on the data; check its parameters")
        raise ValueError(
            "the kernel is not positive definite on these data, so there is no posterior. Use another kernel"
        )

    def factor(self, nodes: Tensor, precision: Precision = DOUBLE) -> Tensor:
        """The Cholesky factor for disjoint nodes' summaries. Single precision may raise a LinAlgError."""
        at = self.data[self.sites[nodes].flatten()]
        upper = at.points.new_empty(len(at), len(at), dtype=precision.dtype)
        for start in range(0, len(at), _STRIP):
            strip = slice(start, start + _STRIP)
            upper[strip, start:] = precision.kernel(self.covariance, at[strip], at[start:])
        blocks = upper.view(len(nodes), WIDTH, len(nodes), WIDTH).diagonal(dim1=0, dim2=2)
        blocks += self.noise[nodes].movedim(0, -1)
        if precision is not DOUBLE:
            # It is never differentiated, so the factor can take the matrix's place.
            return torch.linalg.cholesky(upper.mT, out=upper.mT)
        # The factor's gradient is symmetric, so it needs both triangles.
        return self.cholesky(upper.triu() + upper.triu(1).mT if upper.requires_grad else upper.mT)

    def of(self, columns: Tensor) -> Summarised:
        """Data vectors `(n, columns)`, passed up the tree."""
        tree = self.tree
        values, details = (columns.new_zeros(len(tree), WIDTH, columns.shape[1]) for _ in range(2))
        values[: tree.leaves] = columns[self.sites[: tree.leaves]]
        for batch in self._batches(tree.levels):
            below = _reordered(values[self.index(tree.children[batch])].flatten(1, 2), self.order[batch])
            values[batch], details[batch] = self.to_summary[batch] @ below, self.to_details[batch] @ below
        return Summarised(values, details)

    def spread(self, values: Tensor, details: Tensor | None = None) -> Tensor:
        """The transpose of `of`: weights on the summaries and the details, as weights `(n, columns)` on the data."""
        tree, values = self.tree, values.clone()
        for batch in self._batches(tree.levels)[::-1]:
            below = self.to_summary[batch].mT @ values[batch].clone()
            if details is not None:
                below = below + self.to_details[batch].mT @ details[batch]
            below = _reordered(below, self.order[batch].argsort(1))
            values.index_add_(0, self.index(tree.children[batch].ravel()), below.view(-1, *values.shape[1:]))
        weights = values.new_zeros(len(self.points), values.shape[-1])
        return weights.index_add(0, self.sites[: tree.leaves].flatten(), values[: tree.leaves].flatten(0, 1))


def _output_variances(variances: Tensor, data: Functionals) -> Tensor:
    """For each datum, the mean of the variances of those of its output."""
    output = data.stencils[0].output
    assert isinstance(output, Tensor)
    counts = output.bincount()
    means = (variances.new_zeros(len(counts)).index_add(0, output, variances) / counts)[output]
    return torch.where(means > 0, means, 1.0)


def _inverse(factor: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, torch.diag(factor.new_ones(WIDTH)), upper=False)


def _reordered(rows: Tensor, order: Tensor) -> Tensor:
    return rows.gather(1, order[..., None].expand_as(rows))


def _pivots(gram: Tensor, noise: Tensor) -> Tensor:
    """An order for each matrix, whose first half greedily explains the most variance. Noisy data explain less."""
    left = gram.diagonal(dim1=1, dim2=2)
    floor = 1e-13 * left.amax(1, keepdim=True) + 1e-100
    factor = gram.new_zeros(len(gram), WIDTH, 2 * WIDTH)
    place = torch.full_like(left, WIDTH, dtype=torch.long)
    for step in range(WIDTH):
        left = left.maximum(floor)
        best = (left.square() / (left + noise)).masked_fill_(place < WIDTH, -1).argmax(1, keepdim=True)
        known, row = factor[:, :step], gram.gather(1, best[..., None].expand(-1, 1, 2 * WIDTH))
        row = row - known.gather(2, best[..., None].expand(-1, step, 1)).mT @ known
        factor[:, step] = row[:, 0] * (left.gather(1, best) + floor).rsqrt()
        left = left - factor[:, step].square()
        place.scatter_(1, best, step)
    return place.argsort(dim=1, stable=True)
