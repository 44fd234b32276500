"""Faults of a user's target that leave the weights healthy, through each sampler, beside sound targets like them."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import (
    AffineTransform,
    Bernoulli,
    Beta,
    Categorical,
    Distribution,
    Exponential,
    Gamma,
    Independent,
    LogNormal,
    Normal,
    Poisson,
    RelaxedBernoulli,
    TransformedDistribution,
    VonMises,
    constraints,
)

import torchis as tis
from torchis.targets.checks import MOST_EVALUATIONS
from torchis.targets.density_checks import check_density
from torchis.targets.edge_checks import check_plateau
from torchis.targets.path import Path

PRIOR, SEEN = Independent(Normal(torch.zeros(2), 1.0), 1), torch.ones(2)
EXACT = float(Normal(0, math.sqrt(10)).log_prob(SEEN).sum())
SAMPLERS = {
    "plain": lambda target, start, **options: tis.importance_sample(target, start, 4000, **options),
    "multiple": lambda target, start, **options: tis.multiple_importance_sample(target, [start] * 2, 4000, **options),
    "ais": lambda target, start, **options: tis.ais(target, start, steps=12, chains=512, **options),
    "smc": lambda target, start, **options: tis.smc(target, start, particles=1024, **options),
    "evidence": lambda target, start, **options: tis.evidence(target, start, budget=100_000, **options),
}
every_sampler = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)


def joint(z):
    return PRIOR.log_prob(z) + Normal(z, 3.0).log_prob(SEEN).sum(-1)


def codes(result):
    return {finding.code for finding in result.report.findings}


def assert_right(result, exact):
    assert result.report.reliable.all(), result.report
    assert ((result.log_evidence.value - exact).abs() < 4.5 * result.log_evidence.stderr + 1e-4).all()


@every_sampler
def test_the_checks_change_nothing_and_cost_little(sampler):
    sizes = []

    def counted(z):
        sizes.append(len(z))
        return joint(z)

    torch.manual_seed(1)
    checked, after, cost = sampler(counted, PRIOR), torch.rand(()), sum(sizes)
    torch.manual_seed(1)
    plain = sampler(counted, PRIOR, checks=False)
    assert torch.equal(checked.samples, plain.samples) and after == torch.rand(())
    assert 0 < 2 * cost - sum(sizes) <= MOST_EVALUATIONS
    assert codes(plain) - codes(checked) == {"unchecked"} and plain.report.reliable
    assert_right(checked, EXACT)


@every_sampler
def test_a_target_that_writes_in_place_gets_a_copy(sampler):
    result = sampler(lambda z: -z.sub_(1).square().sum(-1), PRIOR)
    assert_right(result, math.log(math.pi))
    assert (result.mean().value - 1).abs().max() < 0.15


FAULTS = {
    "mean": (lambda z: PRIOR.log_prob(z) + Normal(z, 1.0).log_prob(SEEN).mean(), "rows_interact"),
    "maximum": (lambda z: joint(z) - joint(z).max(), "rows_interact"),
    "dropout": (lambda z: joint(z) + 0.1 * nn.functional.dropout(z).sum(-1), "not_repeatable"),
    "floor": (lambda z: PRIOR.log_prob(z) + torch.where(z[:, 0] > 1e9, 0, -1e6), "floor_value"),
}


@pytest.mark.parametrize("name", ["plain", "smc", "evidence"])
@pytest.mark.parametrize("target, code", FAULTS.values(), ids=FAULTS)
def test_a_fault_is_named(name, target, code):
    result = SAMPLERS[name](target, PRIOR)
    assert code in codes(result) and not result.report.reliable


def test_the_other_samplers_check_too():
    target, _ = FAULTS["mean"]
    assert "rows_interact" in codes(tis.adaptive_importance_sample(target, PRIOR, 1000))
    assert "rows_interact" in codes(tis.rejection_sample(target, PRIOR, 1000, log_bound=0))
    assert "rows_interact" in codes(tis.tail_probability(lambda x: x / x.std(), Normal(0.0, 1.0), 2, budget=5000))
    assert tis.tail_probability(lambda x: x + torch.randn_like(x) / 9, Normal(0.0, 1.0), 3, budget=5000).report.reliable


def test_draws_that_line_up_with_the_data_cannot_be_vouched_for():
    data = torch.randn(500)
    result = tis.importance_sample(lambda z: Normal(z, 3.0).log_prob(data), Normal(0.0, 4.0), 500)
    assert "rows_interact" in codes(result) and not result.report.reliable


def test_a_target_that_sets_the_seed_matters_only_to_chains():
    def target(z):
        torch.manual_seed(1)
        return joint(z)

    assert "reseeds" in codes(SAMPLERS["smc"](target, PRIOR))
    assert_right(SAMPLERS["plain"](target, PRIOR), EXACT)


def test_a_fault_is_found_in_its_own_batch_element_of_any_function():
    def density(z):
        z -= 1
        return z.sum(-1) + torch.tensor([0.0, 1.0, 0.0]) * z.sum()

    found = {finding.code: finding.where for finding in check_density(density, torch.randn(12, 3, 2)).findings}
    assert found["rows_interact"].tolist() == [False, True, False] and found["changed_in_place"].all()


@pytest.mark.parametrize("name", ["plain", "multiple", "smc", "evidence"])
def test_terms_that_cancel_are_computed_in_float64(name):
    count, weight = torch.tensor(5e6), torch.tensor([[5e3]])
    start = Normal(0.0, 0.6)  # the rate is count + 5000 z, and the Poisson probability integrates to 1 over it
    result = SAMPLERS[name](lambda z: Poisson(count + (z[:, None] @ weight)[:, 0]).log_prob(count), start)
    assert_right(result, -math.log(5e3))
    assert "float64" in codes(result) and result.samples.dtype == torch.float32


@pytest.mark.parametrize("name", ["plain", "ais"])
def test_a_prior_that_cancels_is_mended_as_a_proposal_too(name):
    prior, count = Gamma(1e7, 1.0), torch.tensor(1e7)
    result = SAMPLERS[name](lambda rate: prior.log_prob(rate) + Poisson(rate).log_prob(count), prior)
    assert_right(result, -math.log(4e7 * math.pi) / 2)  # the count is Gaussian, with a variance of 2e7


def test_an_offset_is_no_floor():
    assert_right(SAMPLERS["plain"](lambda z: PRIOR.log_prob(z) - 1e4, PRIOR), -1e4)
    wider = Independent(Normal(torch.zeros(2), 1.2), 1)
    assert "floor_value" in codes(SAMPLERS["plain"](FAULTS["floor"][0], wider))


def test_terms_that_cancel_even_in_float64_are_an_alarm():
    count = torch.tensor(1e14, dtype=torch.float64)
    result = tis.importance_sample(lambda rate: Poisson(rate).log_prob(count), Normal(count, 2e7), 2000)
    assert "round_off" in codes(result)


def test_a_probability_of_zero_is_not_clamped():
    seen, present = torch.eye(20)[0], Bernoulli(0.5)
    result = tis.importance_sample(
        lambda z: present.log_prob(z) + Bernoulli(0.9 * z[:, None]).log_prob(seen).sum(-1), Bernoulli(0.8), 4000
    )
    assert_right(result, math.log(0.5 * 0.9 * 0.1**19))


def test_an_outcome_that_is_never_drawn_is_missed():
    target, never = Categorical(torch.tensor([0.4, 0.3, 0.3])), Categorical(torch.tensor([0.5, 0.5, 0.0]))
    for density in target, target.log_prob:
        assert "narrow_support" in codes(tis.importance_sample(density, never, 4000))
    assert "narrow_support" in codes(SAMPLERS["smc"](target.log_prob, never))
    assert_right(tis.importance_sample(never.log_prob, never, 4000), 0)


@pytest.mark.parametrize("name", ["multiple", "smc", "evidence"])
def test_an_angle_is_integrated_over_one_turn(name):
    hours = TransformedDistribution(VonMises(0.0, 0.5), AffineTransform(12.0, 12 / math.pi))
    assert_right(SAMPLERS[name](lambda t: torch.cos(t * math.pi / 12), hours), math.log(24 * 1.2660659))


def test_a_periodic_target_over_many_turns_is_an_alarm():
    assert "wrong_support" in codes(tis.importance_sample(VonMises(0.0, 1.0), Normal(0.0, 5.0), 4000))
    assert_right(tis.importance_sample(VonMises(0.0, 1.0), torch.distributions.Uniform(0, 2 * math.pi), 4000), 0)
    assert_right(SAMPLERS["evidence"](VonMises(1.0, 2.0), VonMises(0.0, 1.0)), 0)


@pytest.mark.parametrize("scale", [1.0, -1.0])
def test_a_shifted_support_is_kept_to(scale):
    Distribution.set_default_validate_args(False)
    prior = TransformedDistribution(Exponential(1.0), AffineTransform(2.0, scale))

    def target(x):
        return prior.log_prob(x) - (x - 2).abs()

    assert_right(SAMPLERS["smc"](target, prior), math.log(0.5))
    assert "outside_support" in codes(tis.importance_sample(target, Normal(2.0, 1.0), 4000))
    masked = tis.importance_sample(
        lambda x: torch.where(scale * (x - 2) > 0, target(x), -x * x), Normal(1.0, 2.0), 4000
    )
    assert masked.report.reliable


def test_a_clamp_counts_only_where_the_weight_is_not_level():
    target, proposal = (RelaxedBernoulli(torch.tensor(0.1), logits=torch.tensor(logit)) for logit in (2.0, 0.0))
    assert "saturated" in codes(tis.importance_sample(target, proposal, 4000))
    vague = Gamma(0.01, 1.0)  # two draws in five underflow
    assert_right(tis.importance_sample(lambda r: vague.log_prob(r) - r, vague, 4000), -0.01 * math.log(2))


def test_a_start_whose_draws_underflow_is_replaced():
    prior = Beta(1e-3, 1e-3)
    result = SAMPLERS["smc"](lambda p: 2 * p.log() + (-p).log1p(), prior)
    assert_right(result, -math.log(12))
    assert "sampler_mismatch" in codes(result)
    assert_right(SAMPLERS["smc"](lambda rate: 4 * rate.log() - rate, Gamma(1e-3, 1e-3)), math.log(24))


def test_mass_that_goes_on_to_the_end_of_the_dtype_is_an_alarm():
    def improper(s):
        return -s.log() - s.square() / 2

    assert "improper" in codes(SAMPLERS["smc"](improper, LogNormal(0.0, 1.0)))
    assert "improper" in codes(SAMPLERS["evidence"](lambda p: 4 * (-p).log1p() - p.log(), Beta(1.0, 1.0)))
    vague = Normal(0.0, 1000.0)  # level for a long way, but not for ever
    assert "improper" not in codes(
        SAMPLERS["smc"](lambda x: vague.log_prob(x) - (x * x).clamp(max=9), Normal(0.0, 9.0))
    )
    tiny = LogNormal(-50.0, 4.0)
    assert_right(tis.smc(tiny, LogNormal(-45.0, 6.0), support=constraints.positive), 0)


def test_a_level_axis_is_found_when_the_draws_fill_it_evenly():
    path = Path(lambda x: -x[:, 0].square() / 2, Independent(Normal(torch.zeros(2), 1.0), 1), whiten=False)
    samples = torch.stack([torch.randn(1000), 1e10 * torch.rand(1000)], -1)
    (finding,) = check_plateau(path, samples, tis.Weights(torch.zeros(1000)))
    assert finding.where
