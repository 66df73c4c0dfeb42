"""A method written as the release's `docs/contributing.md` describes. A test puts it among the expansions."""

import torch

from torchrf.expansions.base import Accuracy, Basis, Expansion


class Nystrom(Expansion):
    method = "nystrom"

    def __init__(self, points):
        self.points, self.num_coefficients = points, len(points)

    @classmethod
    def plan(cls, request, *, stride=1):
        plan = cls(request.domain.points[::stride].double())
        return plan, Accuracy.worst(plan.accuracy(member, request) for member in request.members)

    @classmethod
    def cost(cls, request):
        return 1e3

    def basis(self, covariance):
        return NystromBasis(covariance, self.points)

    def accuracy(self, member, request):
        x = request.domain.points.double()
        features, wanted = self.basis(member).features(x), member(x, x)
        return Accuracy(float((features.mT @ features - wanted).abs().max() / wanted.max()), True)


class NystromBasis(Basis):
    def __init__(self, covariance, points):
        self.kernel, self.points = covariance, points
        self.size, self.batch_shape = len(points), covariance.batch_shape
        self.factor = torch.linalg.cholesky(covariance(points, points))

    def features(self, at):
        return torch.linalg.solve_triangular(self.factor, self.kernel(self.points, at), upper=False)

    def evaluate(self, prepared, at):
        return (prepared.double().unsqueeze(-2) @ self.features(at)).squeeze(-2)
