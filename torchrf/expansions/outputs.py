"""Fields with several outputs: any method draws the scalar fields that they are made of.

One plan serves all the independent fields of a term. Mixing them multiplies the error of their covariance by B_ij,
which is at most the two outputs' standard deviations, so `tol` carries over. A term that differentiates them has them
planned to one more derivative. Only its differences of neighbours do not follow from theirs, and are measured.
"""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.devices import precise_dtype
from torchrf._core.execution import concrete
from torchrf._core.memory import chunks
from torchrf._core.point_sets import PointSets
from torchrf._core.trees import same_values
from torchrf.coefficients import Law
from torchrf.covariance import Covariance
from torchrf.covariance.outputs import Between, MultiOutput, OutputTerm, differentiates
from torchrf.covariance.pairs import total
from torchrf.domains import Domain, FiniteDomain
from torchrf.expansions.accuracy import increment_error
from torchrf.expansions.base import Accuracy, Basis, Expansion, Request, values_on
from torchrf.expansions.by_terms import of_sum
from torchrf.expansions.choice import Choice
from torchrf.expansions.nugget import plan_with_nugget
from torchrf.expansions.refinement import refine
from torchrf.io import stored
from torchrf.operators import Functionals
from torchrf.operators.algebra import merge
from torchrf.operators.bound import Stencil

# The nodes around which differences of neighbours are measured.
_PROBES = 16


def plan_outputs(request: Request, method: str, options: Mapping[str, Any]) -> Choice:
    """`plan_with_nugget`, for a kernel that may have several outputs."""
    if not request.members[0].outputs:
        return plan_with_nugget(request, method, options)
    places = range(len(_terms(request.members[0])))
    choices = [_plan_term(request, place, method, options) for place in places]
    plan = OfOutputs([choice.expansion for choice in choices], request.members[0])
    reason = "; ".join(dict.fromkeys(choice.reason for choice in choices))
    return Choice(plan, of_sum([choice.accuracy for choice in choices], plan.overlap), reason)


def scalar_requests(request: Request) -> list[Request]:
    """What the methods are asked: for each term of a kernel with several outputs, or else the request itself."""
    if not request.members[0].outputs:
        return [request]
    return [_scalar_request(request, place) for place in range(len(_terms(request.members[0])))]


def _terms(covariance: Covariance) -> list[OutputTerm]:
    assert isinstance(covariance, MultiOutput)
    return covariance.terms


def _overlap(covariance: Covariance) -> int:
    """As in `ByTerms`: the variances of terms that are not stationary may peak at different places."""
    return max(1, sum(not term.base.stationary for term in _terms(covariance)))


def _scalar_request(request: Request, place: int) -> Request:
    first = request.members[0]
    if request.domain.sphere_radius is not None and differentiates(first):
        raise ValueError(
            f"a vector kernel takes derivatives in space, but on {request.domain!r} they are those of the surface; "
            "make the field on a Ball or on points, or apply Gradient() to a scalar field"
        )
    bases: list[Covariance] = []
    for member in request.members:
        # Members that differ only in their mixing need no plan of their own.
        if not any(same_values(_terms(member)[place].base, known) for known in bases[-8:]):
            bases.append(_terms(member)[place].base)
    tol = request.tol if _overlap(first) == 1 else request.rounding + request.target / _overlap(first)
    derivatives = request.derivatives + _terms(first)[place].order
    return dataclasses.replace(request, members=tuple(bases), tol=tol, derivatives=derivatives)


def _plan_term(request: Request, place: int, method: str, options: Mapping[str, Any]) -> Choice:
    job, term = _scalar_request(request, place), _terms(request.members[0])[place]
    first = plan_with_nugget(job, method, options)
    if not term.order:
        return first

    def attempt(tol: float) -> tuple[Choice, Accuracy]:
        tighter = dataclasses.replace(job, tol=tol)
        choice = first if tol == job.tol else plan_with_nugget(tighter, method, options)
        found = max(_increments(term.with_base(base), choice.expansion, job) for base in job.members)
        accuracy = dataclasses.replace(choice.accuracy, increments=found)
        return choice._replace(accuracy=accuracy), accuracy

    def tighten(tol: float, accuracy: Accuracy) -> float | None:
        # A plan may be far better than it was asked to be, and would then stay the same.
        tighter = min(tol, 2 * accuracy.error) / min(3 * job.excess(accuracy), 30)
        return max(tighter, 2 * job.rounding) if tol > 2 * job.rounding else None

    if first.expansion.fixed_size:
        return attempt(job.tol)[0]
    remedy = "raise tol, or use a smoother base kernel or a coarser Grid"
    return refine(job, first.expansion.method, attempt, job.tol, tighten, remedy)[0]


def _increments(term: OutputTerm, expansion: Expansion, request: Request) -> float:
    """The rule for neighbours, for each output of a term."""
    left, right = request.domain.neighbors_of(request.domain.probes(_PROBES))
    if not len(left):
        return 0.0
    kernel, points = MultiOutput([term]), torch.cat([left, right]).to(precise_dtype(left.device))
    basis, (first, second) = OutputBasis(kernel, [expansion.basis(term.base)]), points.chunk(2)
    # A difference is one functional: the point, less the point at an offset.
    offsets, worst = torch.stack([0 * first, second - first], 1), 0.0
    signs = {(0,) * points.shape[1]: points.new_tensor([[1.0, -1.0]])}
    for output in range(kernel.outputs):
        at = Functionals(first, [Stencil(offsets, dict(signs), output)])
        wanted, variance = kernel.diagonal(at), kernel.diagonal(Functionals.of_output(first, output)).max()
        floor = request.smallest_increment * float(variance)
        worst = max(worst, increment_error(basis.variance(at) - wanted, wanted, floor))
    return worst


@stored(
    "expansion/outputs",
    objects="parts",
    numbers="outputs copies overlap num_coefficients fixed_size linear fixed_basis",
)
class OfOutputs(Expansion):
    """A plan for each term. z holds, term by term, the coefficients of each of its independent fields in turn.

    The first plan's own attributes, such as Newton's `centers`, show through.
    """

    def __init__(self, parts: list[Expansion], covariance: Covariance) -> None:
        self.parts, self.overlap, self.outputs = parts, _overlap(covariance), covariance.outputs
        self.copies = [term.sources for term in _terms(covariance)]
        sizes = zip(self.copies, parts, strict=True)
        self.num_coefficients = sum(n * part.num_coefficients for n, part in sizes)
        self.fixed_size = any(part.fixed_size for part in parts)
        self.linear, self.fixed_basis = all(p.linear for p in parts), all(p.fixed_basis for p in parts)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "parts":
            raise AttributeError(name)
        if name == "method":
            return " and ".join(dict.fromkeys(part.method for part in self.parts))
        return getattr(self.parts[0], name)

    def basis(self, covariance: Covariance) -> "OutputBasis":
        assert isinstance(covariance, MultiOutput)
        pairs = zip(self.parts, covariance.terms, strict=True)
        return OutputBasis(covariance, [part.basis(term.base) for part, term in pairs])

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        jobs, found = scalar_requests(dataclasses.replace(request, members=(member,))), []
        for part, term, job in zip(self.parts, _terms(member), jobs, strict=True):
            own = part.accuracy(term.base, job)
            increments = _increments(term, part, job) if term.order else own.increments
            found.append(dataclasses.replace(own, increments=increments))
        return of_sum(found, self.overlap)

    @property
    def cell_volumes(self) -> float | Tensor | None:  # type: ignore[override]
        volumes = [part.cell_volumes for part in self.parts]
        if any(each is None for each in volumes):
            return None
        if all(isinstance(each, float) and each == volumes[0] for each in volumes):
            return volumes[0]
        device = next((each.device for each in volumes if isinstance(each, Tensor)), torch.device("cpu"))
        tensors = [torch.as_tensor(each, dtype=precise_dtype(device), device=device) for each in volumes]
        rows = zip(tensors, self.parts, self.copies, strict=True)
        return torch.cat([each.expand(part.num_coefficients).repeat(n) for each, part, n in rows])

    def coefficient_law(self, law: Law) -> Law:
        for part in self.parts:
            # Each refuses a law that it cannot take.
            part.coefficient_law(law)
        return super().coefficient_law(law) if law.needs_cells else law

    def draw(
        self, basis: Basis, law: Law, shape: torch.Size, domain: Domain, generator: torch.Generator | None
    ) -> tuple[Basis, Tensor]:
        if self.fixed_basis:
            return super().draw(basis, law, shape, domain, generator)
        assert isinstance(basis, OutputBasis)
        drawn, pieces = [], []
        # The fields of one path share its random basis. Their coefficients keep them uncorrelated.
        for part, own, count in zip(self.parts, basis.parts, self.copies, strict=True):
            new, z = part.draw(own, law, shape, domain, generator)
            drawn.append(new)
            pieces += [z, law.sample((*shape, (count - 1) * z.shape[-1]), z.dtype, z.device, generator)]
        return OutputBasis(basis.kernel, drawn), torch.cat(pieces, -1)

    def remarks(self) -> str:
        notes = [
            f"{count} scalar field{'s' * (count > 1)}: {part.remarks() or f'{part.num_coefficients} functions'}"
            for count, part in zip(self.copies, self.parts, strict=True)
        ]
        return "; ".join([*notes, "the error is relative to each output's own variance"])


@stored("basis/outputs", objects="kernel parts", tensors="mixings?", numbers="size batch_shape outputs")
class OutputBasis(Basis):
    """The terms of `kernel`, each applied to independent fields that share one of the `parts` as their basis."""

    outputs: int

    def __init__(self, kernel: MultiOutput, parts: list[Basis]) -> None:
        self.kernel, self.parts, self.outputs = kernel, parts, kernel.outputs
        self.mixings = [term.mixing() for term in kernel.terms]
        self.size = sum([term.sources * part.size for term, part in zip(kernel.terms, parts, strict=True)])
        self.batch_shape = broadcast_shapes(kernel.batch_shape, *[part.batch_shape for part in parts])

    def _pieces(self, z: Tensor) -> Iterator[tuple[OutputTerm, Basis, Tensor | None, Tensor]]:
        """Each term with its basis, its mixing and its coefficients `(..., sources, m)`."""
        start = 0
        for term, part, mixing in zip(self.kernel.terms, self.parts, self.mixings, strict=True):
            own = z[..., start : (start := start + term.sources * part.size)]
            # A derivative magnifies the rounding of values on a lattice.
            own = own.to(precise_dtype(z.device)) if term.order else own
            yield term, part, mixing, own.unflatten(-1, (term.sources, part.size))

    def prepare(self, z: Tensor) -> list[list[Any]]:
        """Each source of each term. A basis is linear, so mixing the coefficients mixes the fields."""
        return [
            [part.prepare(row) for row in (own if mixing is None else mixing.to(own.dtype) @ own).unbind(-2)]
            for _, part, mixing, own in self._pieces(z)
        ]

    def evaluate(self, prepared: list[list[Any]], at: Functionals, sets: PointSets | None = None) -> Tensor:
        self.kernel.require_outputs(at)
        found = [
            part.evaluate(states[source], own)
            if sets is None
            else part.evaluate_sets(states[source], own, sets)
            for term, part, states in zip(self.kernel.terms, self.parts, prepared, strict=True)
            for source, own in term.of_sources(at).items()
        ]
        if found:
            return total(found)
        # All terms have cancelled. This zero has the paths' shape and their graph.
        return 0 * self.evaluate(prepared, Functionals.of_output(at.points, 0), sets)

    def evaluate_sets(self, prepared: list[list[Any]], at: Functionals, sets: PointSets) -> Tensor:
        return self.evaluate(prepared, at, sets)

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor:
        found = []
        for term, part, mixing, own in self._pieces(z):
            if mixing is None:
                found.append(_differentiated(term, part, own, domain, z.dtype))
                continue
            if part.batch_shape:
                each = [values_on(part, row, domain) for row in own.unbind(-2)]
                fields = torch.stack(each, -1 - len(domain.shape))
            else:
                fields = values_on(part, own, domain)
            mixed = _mixed(mixing.to(fields.dtype), fields.flatten(-len(domain.shape)))
            found.append(mixed.unflatten(-2, domain.shape))
        return total(found)

    def features(self, at: Functionals) -> Tensor:
        self.kernel.require_outputs(at)
        blocks = []
        for term, part, mixing in zip(self.kernel.terms, self.parts, self.mixings, strict=True):
            found = {source: part.features(own) for source, own in term.of_sources(at).items()}
            zero = at.points.new_zeros(*self.batch_shape, part.size, len(at))
            rows = torch.stack([zero + found.get(source, 0.0) for source in range(term.sources)], -3)
            if mixing is not None:
                rows = (mixing.mT.to(rows.dtype) @ rows.flatten(-2)).view(rows.shape)
            blocks.append(rows.flatten(-3, -2))
        return torch.cat(blocks, -2)

    def covariance(self, left: Functionals, right: Functionals) -> Tensor:
        return self.kernel.given([part.covariance for part in self.parts], left, right, False)

    def variance(self, at: Functionals) -> Tensor:
        return self._variance([part.variance for part in self.parts], at)

    def resolved_variance(self, at: Functionals) -> Tensor:
        return self._variance([part.resolved_variance for part in self.parts], at)

    def _variance(self, variances: list[Any], at: Functionals) -> Tensor:
        scalars: list[Between] = [functools.partial(_paired, variance) for variance in variances]
        return self.kernel.given(scalars, at, at, True).squeeze(-1)


def _mixed(mixing: Tensor, fields: Tensor) -> Tensor:
    """(mixing @ fields)ᵀ, `(..., n, t)`. It may take the place of the fields `(..., t, n)`."""
    if mixing.dim() > 2 or not concrete(fields) or mixing.requires_grad or fields.requires_grad:
        return (mixing @ fields).mT
    # A few paths at a time stay in the processor's cache, and new memory would cost more than the product.
    count, size = fields.shape[-2:]
    rows = fields.reshape(-1, count, size).contiguous()
    result = rows.view(-1, size, count)
    for part in chunks(len(rows), count * size, rows.device):
        result[part] = (mixing @ rows[part]).mT
    return result.view(*fields.shape[:-2], size, count)


def _paired(variance: Any, a: Functionals, b: Functionals) -> Tensor:
    """The covariances `(..., n, 1)` of two functionals at each point, from variances alone."""
    if a is b:
        return variance(a).unsqueeze(-1)
    both = Functionals(a.points, merge(a.stencils + b.stencils))
    return (variance(both) - variance(a) - variance(b)).unsqueeze(-1) / 2


def _differentiated(
    term: OutputTerm, part: Basis, z: Tensor, domain: FiniteDomain, dtype: torch.dtype
) -> Tensor:
    """A term's outputs on a field's own points, `(..., *domain.shape, outputs)`, from z `(..., sources, m)`."""
    reads = [term.of_sources(Functionals.of_output(domain.lower[None], j)) for j in range(term.outputs)]
    outputs: list[list[Tensor]] = [[] for _ in reads]
    for source, row in enumerate(z.unbind(-2)):
        wanted = [
            (output, index, weight)
            for output, read in enumerate(reads)
            if source in read
            for index, weight in read[source].stencils[0].weights.items()
        ]
        slopes = part.slopes(row, domain, [index for _, index, _ in wanted])
        for (output, _, weight), slope in zip(wanted, slopes, strict=True):
            outputs[output].append(slope.to(dtype) if weight == 1 else slope.to(dtype) * weight)
    return torch.stack([total(own) for own in outputs], -1)
