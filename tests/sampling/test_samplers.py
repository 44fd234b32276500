"""Multiple, adaptive, rare-event and rejection sampling."""

import math

import pytest
import torch
import zuko
from scipy import stats
from torch import nn
from torch.distributions import (
    Bernoulli,
    Beta,
    Categorical,
    Dirichlet,
    Exponential,
    Gamma,
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    StudentT,
    Uniform,
    constraints,
)

import torchis as tis

TWO_MODES = MixtureSameFamily(Categorical(torch.tensor([0.3, 0.7])), Normal(torch.tensor([-4.0, 4.0]), 0.5))


def near(estimate, truth):
    return ((estimate.value - truth).abs() < 4.5 * estimate.stderr).all()


def standard(d):
    return Independent(Normal(torch.zeros(d), 1.0), 1)


@pytest.mark.parametrize("heuristic", ["balance", "power"])
@pytest.mark.parametrize("proposals", [[Normal(-4.0, 0.7), Normal(4.0, 0.7)], [Normal(0.0, 4.0), Uniform(3.0, 5.0)]])
def test_multiple_intervals_cover(heuristic, proposals):
    s = tis.multiple_importance_sample(TWO_MODES.expand([1500]), proposals, [300, 100], heuristic=heuristic)
    for estimate, truth in [(s.log_evidence, 0), (s.mean(), 1.6)]:
        lower, upper = estimate.interval()
        assert 0.92 < ((lower < truth) & (truth < upper)).float().mean() < 0.98


@pytest.mark.parametrize(("heuristic", "power"), [("balance", 1), ("power", 2)])
def test_multiple_weights_follow_the_formula(heuristic, power):
    p, proposals = Normal(0.0, 1.0), [Normal(-1.0, 1.0), Normal(1.0, 2.0)]
    s = tis.multiple_importance_sample(p, proposals, 5, heuristic=heuristic)
    covers = torch.stack([share * q.log_prob(s.samples).exp() for share, q in zip([0.6, 0.4], proposals, strict=True)])
    own = torch.cat([covers[0, :3], covers[1, 3:]])
    expected = p.log_prob(s.samples).exp() * own ** (power - 1) / (covers**power).sum(0)
    torch.testing.assert_close(s.weights.log.exp(), expected)


def test_moment_matching_travels_far_and_across_scales():
    scales = torch.logspace(-2, 2, 5)
    p = MultivariateNormal(torch.full([5], 10.0), scale_tril=scales[:, None] * torch.ones(5, 5).tril())
    s = tis.adaptive_importance_sample(p.log_prob, standard(5), 4000, rounds=100)
    assert s.report.reliable and s.weights.ess > 2500 and near(s.log_evidence, 0) and near(s.mean(), 10)


@pytest.mark.parametrize(
    ("target", "initial", "support"),
    [
        (Gamma(30.0, 2.0).log_prob, Normal(0.0, 1.0), constraints.positive),
        (Gamma(30.0, 2.0).log_prob, Exponential(1.0), None),
        (Dirichlet(torch.tensor([30.0, 2.0, 9.0])), Dirichlet(torch.ones(3)), None),
        (Normal(torch.tensor([-5.0, 5.0]), 0.1), Normal(0.0, 1.0), None),
    ],
)
def test_adaptation_keeps_to_supports_and_batches(target, initial, support):
    with torch.inference_mode():
        s = tis.adaptive_importance_sample(target, initial, 2000, support=support)
    assert (s.weights.ess > 1500).all() and near(s.log_evidence, 0)


def test_em_fits_two_modes():
    s = tis.adaptive_importance_sample(TWO_MODES, Normal(0.0, 5.0), 4000, method="em")
    assert s.weights.ess > 3400 and near(s.log_evidence, 0) and near(s.mean(), 1.6)


class Coins(nn.Module):
    def __init__(self):
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(8))

    def forward(self):
        return Independent(Bernoulli(logits=self.logits), 1)


CORRELATED = MultivariateNormal(torch.tensor([2.0, -1.0]), torch.tensor([[0.5, 0.4], [0.4, 0.5]]))


@pytest.mark.parametrize(
    ("target", "build"),
    [
        (CORRELATED, lambda: tis.proposals.FullGaussian(2)),
        (CORRELATED, lambda: zuko.flows.MAF(2, transforms=1, hidden_features=[8])),
        (Independent(Bernoulli(torch.full([8], 0.9)), 1), Coins),
    ],
)
def test_gradient_steps_train_a_copy(target, build):
    module = build()
    before = [parameter.clone() for parameter in module.parameters()]
    with torch.no_grad():
        s = tis.adaptive_importance_sample(target, module, 2000, method="gradient")
    assert s.weights.ess > 1800 and near(s.mean(), target.mean)
    assert all(torch.equal(p, q) and p.grad is None for p, q in zip(module.parameters(), before, strict=True))
    assert module.training


RARE = {
    "six sigma": (lambda x: x, Normal(0.0, 1.0), 6, 9.865876e-10, 0.02),
    "fifty dimensions": (lambda x: x.sum(-1) / math.sqrt(50), standard(50), 6, 9.865876e-10, 0.02),
    "both tails": (torch.abs, Normal(0.0, 1.0), 6, 2 * 9.865876e-10, 0.02),
    "five regions": (lambda x: x.amax(-1), standard(5), 6, 5 * 9.865876e-10, 0.02),
    "skewed sum": (lambda x: x.sum(-1), Independent(Exponential(torch.ones(10)), 1), 40, stats.gamma.sf(40, 10), 0.05),
    "heavy tail": (lambda x: x, StudentT(3.0), 1000, stats.t.sf(1000, 3), 0.05),
    "small ball": (lambda x: -x.square().sum(-1), standard(3), -1e-4, stats.chi2.cdf(1e-4, 3), 0.05),
    "below float32": (lambda x: x, Normal(0.0, 1.0), 15, stats.norm.sf(15), 0.05),
}


@pytest.mark.parametrize("name", RARE)
def test_rare_events(name):
    score, distribution, threshold, truth, error = RARE[name]
    sizes = []
    p = tis.tail_probability(lambda x: sizes.append(len(x)) or score(x), distribution, threshold)
    assert near(p, truth) and p.relative_error < error and p.report.reliable
    assert sum(sizes) == 100_000


def test_rare_event_gives_draws_from_the_event():
    p = tis.tail_probability(lambda x: x, Normal(0.0, 1.0), 6, budget=10_000)
    assert near(p.conditional.mean(), stats.norm.pdf(6) / stats.norm.sf(6))


@pytest.mark.parametrize("score", [lambda x: x > 6, lambda x: torch.tanh(x) / 4])
def test_an_event_that_was_not_reached_is_flagged(score):
    p = tis.tail_probability(score, Normal(0.0, 1.0), 0.5, budget=5000)
    assert not p.report.reliable and p.stderr == math.inf


def test_rejection_gives_exact_draws_and_the_evidence():
    s = tis.rejection_sample(lambda x: x.log() + x**2, Uniform(0.0, 1.0), 30_000, log_bound=1.0)
    assert stats.kstest(s.samples, lambda x: (math.e ** (x**2) - 1) / (math.e - 1)).pvalue > 1e-5
    assert near(s.log_evidence, math.log((math.e - 1) / 2)) and s.report.reliable
    assert near(s.expectation(torch.ones_like, self_normalized=False), (math.e - 1) / 2)


def test_rejection_is_batched_and_its_rate_unbiased():
    s = tis.rejection_sample(
        standard(10).expand([2000]), Independent(Normal(torch.zeros(10), 1.2), 1), 3, log_bound=10 * math.log(1.2)
    )
    assert s.samples.shape == (3, 2000, 10) and abs(s.samples.var() - 1) < 4.5 * math.sqrt(2 / 60_000)
    assert abs(s.acceptance.mean() - 1.2**-10) < 4.5 * s.acceptance.std() / math.sqrt(2000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tis.rejection_sample(Beta(2.0, 2.0), Uniform(0.0, 1.0), 100, log_bound=0.4), "does not hold"),
        (lambda: tis.rejection_sample(Beta(2.0, 2.0), Uniform(0.0, 1.0), 9, log_bound=50, budget=999), "only 0 of 9"),
        (lambda: tis.multiple_importance_sample(TWO_MODES, [Normal(0.0, 1.0)], [1, 2]), "one for each"),
        (lambda: tis.multiple_importance_sample(TWO_MODES, Normal(0.0, 1.0), 9), "list of proposals"),
        (lambda: tis.adaptive_importance_sample(TWO_MODES, Normal(0.0, 1.0), 9, method="gradient"), "needs a module"),
        (lambda: tis.adaptive_importance_sample(Bernoulli(0.2), Bernoulli(0.5), 9), "method='gradient'"),
        (lambda: tis.adaptive_importance_sample(Exponential(1.0), Uniform(-2.0, -1.0), 9), "weights are zero"),
        (lambda: tis.tail_probability(lambda x: x, standard(2), 3), "one value a draw"),
        (lambda: tis.tail_probability(torch.sqrt, Normal(0.0, 1.0), 3), "NaN"),
        (lambda: tis.tail_probability(lambda x: x, Bernoulli(0.5), 3), "continuous"),
        (lambda: tis.tail_probability(lambda x: x, Normal(torch.zeros(2), 1.0), 3), "Independent"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
