"""Fields and paths that are a `Combination` of others."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_real
from torchrf._core.point_sets import PointSets
from torchrf.domains import Domain
from torchrf.field.combinations import Combination
from torchrf.field.report import Report
from torchrf.io import stored
from torchrf.operators import Operator


@stored("field/combination", objects="combination")
class _Combined(torch.nn.Module):
    def __init__(self, members: Sequence[torch.nn.Module], combination: Combination) -> None:
        super().__init__()
        self.add_module("parts", torch.nn.ModuleList(members))
        self.combination = combination

    @property
    def members(self) -> Any:
        return self.get_submodule("parts")

    @property
    def domain(self) -> Domain:
        return self.members[0].domain

    @property
    def num_outputs(self) -> int | None:
        return self.combination.outputs(self.members)


@stored("field/combined_path")
class CombinedPath(_Combined):
    """Paths that are called and indexed as a `Path` is. `members` holds those of each part."""

    @property
    def shape(self) -> torch.Size:
        return self.members[0].shape + self.combination.shape

    @property
    def coefficients(self) -> Tensor:
        return self.combination.joined([member.coefficients for member in self.members])

    def forward(self, x: Any, op: Operator | None = None) -> Tensor:
        if isinstance(x, Tensor) and x.dim() > 2:
            # Refuses axes that do not broadcast, with the whole's shape in the message.
            PointSets(self.shape, x.shape)
        leading = len(self.members[0].shape)
        return self.combination.values(self.members, lambda f, x, op: f(x, op), x, op, leading)

    def values(self) -> Tensor:
        leading = len(self.members[0].shape)
        return self.combination.values(self.members, lambda f, *_: f.values(), None, None, leading)

    def __getitem__(self, index: Any) -> Any:
        members, combination = self.combination.index(self.members, index)
        return members[0] if combination is None else CombinedPath(members, combination)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single path has no length")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True


@stored("field/combined")
class CombinedField(_Combined):
    """A field that draws as a `RandomField` does. `members` holds that of each part, which keeps `tol` by itself."""

    @property
    def batch_shape(self) -> torch.Size:
        return self.members[0].batch_shape + self.combination.shape

    @property
    def num_coefficients(self) -> int:
        return self.combination.size([member.num_coefficients for member in self.members])

    @property
    def report(self) -> Report:
        """That of the member with the largest error."""
        reports = [member.report for member in self.members]
        worst, bounds = max(reports, key=lambda report: report.error), [report.is_bound for report in reports]
        return dataclasses.replace(worst, num_coefficients=self.num_coefficients, is_bound=all(bounds))

    def sample(self, sample_shape: Any = (), *, generator: torch.Generator | None = None) -> CombinedPath:
        with torch.no_grad():
            return self.rsample(sample_shape, generator=generator)

    def rsample(self, sample_shape: Any = (), *, generator: torch.Generator | None = None) -> CombinedPath:
        paths = [member.rsample(sample_shape, generator=generator) for member in self.members]
        return CombinedPath(paths, self.combination)

    def path(self, z: Any) -> CombinedPath:
        z, size = as_real(z, "z"), self.num_coefficients
        if z.shape[-1:] != (size,):
            raise ValueError(f"z must end in num_coefficients, which is {size}; got shape {tuple(z.shape)}")
        pieces = self.combination.split(z, [member.num_coefficients for member in self.members])
        paths = [member.path(piece) for member, piece in zip(self.members, pieces, strict=True)]
        return CombinedPath(paths, self.combination)

    def covariance(self, x1: Any, x2: Any = None) -> Tensor:
        return self.combination.covariance(self.members, lambda member: member.covariance(x1, x2))
