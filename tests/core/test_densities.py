import math

import pytest
import torch
from torch import distributions as D

from torchis.core.densities import log_prob

t = torch.tensor


@pytest.fixture(params=[True, False], ids=["validated", "unvalidated"], autouse=True)
def _validation(request, monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", request.param)


CASES = {
    "exponential": (lambda a: D.Exponential(a), 0.5, -1.0),
    "log-normal at its edge": (lambda a: D.LogNormal(a, 1.0), 0.5, 0.0),
    "shifted": (lambda a: D.TransformedDistribution(D.Exponential(a), D.AffineTransform(2.0, 1.0)), 3.0, 1.0),
    "squashed at its edge": (lambda a: D.TransformedDistribution(D.Normal(a, 1.0), D.TanhTransform()), 0.5, 1.0),
    "pareto": (lambda a: D.Pareto(1.0, a), 2.0, 0.5),
    "independent": (lambda a: D.Independent(D.Beta(a.expand(2), 2.0), 1), [0.5, 0.2], [0.5, 1.2]),
    "simplex": (lambda a: D.Dirichlet(a.expand(3)), [0.2, 0.3, 0.5], [0.5, 0.6, -0.1]),
    "counts": (lambda a: D.Poisson(a), 2.0, 2.5),
    "categories": (lambda a: D.Categorical(logits=a * t([1.0, 2.0])), 1, 2),
    "multinomial": (lambda a: D.Multinomial(3, logits=a * t([1.0, 2.0])), [1.0, 2.0], [5.0, -2.0]),
    "correlation": (lambda a: D.LKJCholesky(3, a), torch.eye(3).tolist(), torch.ones(3, 3).tolist()),
}


@pytest.mark.parametrize("name", CASES)
def test_outside_the_support_is_zero_with_no_gradient(name):
    build, inside, outside = CASES[name]
    a = t(1.5, requires_grad=True)
    values, expected = log_prob(build(a), t([inside, outside])), build(a).log_prob(t(inside))
    assert values.tolist() == pytest.approx([expected.item(), -math.inf], abs=1e-6)
    torch.testing.assert_close(torch.autograd.grad(values.logsumexp(0), a), torch.autograd.grad(expected, a))


def test_a_mixture_has_the_union_of_its_supports():
    mixture = D.MixtureSameFamily(D.Categorical(t([0.25, 0.75])), D.Uniform(t([0.0, 2.0]), t([1.0, 3.0])))
    assert log_prob(mixture, t([0.5, 1.5, 2.5])).exp().tolist() == pytest.approx([0.25, 0, 0.75])
