import math

import pytest
import torch
from torch import nn
from torch.distributions import (
    Bernoulli,
    Beta,
    Categorical,
    Dirichlet,
    Distribution,
    Exponential,
    Gamma,
    Independent,
    LKJCholesky,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    OneHotCategorical,
    Poisson,
    Uniform,
    constraints,
)

import torchis as tis
from experiments.studies import targets

STANDARD = Normal(0.0, 1.0)
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
SLOW = {"finnish-pines", "ising-ring"}  # left to experiments/studies/evidence_study.py


def check(target, initial, truth, **options):
    result = tis.evidence(target, initial, **options)
    estimate = result.log_evidence
    assert ((estimate.value - truth).abs() < 4.5 * estimate.stderr + 0.005).all(), (estimate, result.method)
    assert result.report.reliable.all(), result.report
    assert (estimate.stderr <= options.get("stderr", 0.05)).all()
    return result


def codes(result):
    return [finding.code for finding in result.report.findings]


@pytest.mark.parametrize("name", [name for name in targets.CASES if name not in SLOW])
def test_known_constants(name, request):
    if name in targets.NEEDS_DATA:
        request.getfixturevalue("shared")
    case = targets.CASES[name]()
    check(case.target, case.initial, case.log_evidence, stderr=0.03)


def test_the_narrow_mode_has_two_thirds_of_the_samples():
    case = targets.neal(two_modes=True)
    share = tis.evidence(case.target, case.initial).expectation(lambda x: (x[:, 0] < 0).float())
    assert (share.value - 2 / 3).abs() < 4.5 * share.stderr


@pytest.mark.parametrize(
    ("centres", "widths"),
    [
        ([[4.0, 4, 0, 0], [-4, 2, 1, 0], [0, -5, 0, 3]], [1.0, 0.08, 0.4]),
        ([[2.0] * 6, [-2.0] * 6], [1.0, 0.15]),
    ],
)
def test_a_narrow_mode_whose_basin_few_draws_reach(centres, widths):
    parts = Independent(Normal(torch.tensor(centres), torch.tensor(widths)[:, None]), 1)
    mixture = MixtureSameFamily(Categorical(torch.ones(len(widths))), parts)
    check(mixture.log_prob, Independent(Normal(torch.zeros(parts.event_shape), 3.5), 1), 0.0, stderr=0.03)


def test_a_batch_is_unbiased_and_its_intervals_cover():
    shape = torch.linspace(2, 9, 100).reshape(10, 10)
    result = tis.evidence(lambda x: (shape - 1) * x.log() - x, Exponential(torch.ones(10, 10)))
    score = (result.log_evidence.value - shape.lgamma()) / result.log_evidence.stderr
    assert score.mean().abs() < 4.5 / 10 and score.std() == pytest.approx(1, abs=0.3)
    assert result.samples.shape[1:] == (10, 10) and result.report.reliable.all()


def test_a_batch_whose_elements_have_different_numbers_of_modes():
    gap = torch.tensor([0.0, 2.0, 5.0])
    check(
        lambda x: Normal(-gap, 0.3).log_prob(x).logaddexp(Normal(gap, 0.1).log_prob(x)),
        Normal(0 * gap, 4.0),
        math.log(2),
    )


def test_a_batch_of_funnels():
    funnel, shift = targets.funnel(5), torch.tensor([0.0, 2.0])
    result = check(lambda x: funnel.target(x) + shift, funnel.initial.expand([2]), shift)
    assert "conditional" in result.method


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(), (1,), (3,), (2, 3)])
def test_events_and_dtypes(shape, dtype):
    initial = Independent(Normal(torch.zeros(shape, dtype=dtype), 1.0), len(shape))
    truth = math.prod(shape) * (math.lgamma(1.25) + math.log(2))
    result = check(lambda x: -((x - 2) ** 4).reshape(len(x), -1).sum(1), initial, truth)
    assert result.samples.shape[1:] == shape and result.samples.dtype == result.log_evidence.value.dtype == dtype


def _uniforms():
    return MixtureSameFamily(Categorical(torch.ones(2)), Uniform(torch.tensor([-2.0, 1.0]), torch.tensor([-1.0, 3.0])))


@pytest.mark.parametrize(
    "target, initial",
    [
        (STANDARD, Exponential(1.0)),  # the target's own support counts, not that of the start
        (Gamma(torch.tensor([0.5, 4.0]), 2.0), STANDARD),
        (Beta(0.5, 30.0), Uniform(0.0, 1.0)),
        (Dirichlet(torch.tensor([[2.0, 30.0, 1.0], [5.0, 5.0, 5.0]])), Dirichlet(torch.ones(3))),
        (LKJCholesky(3, 8.0), LKJCholesky(3, 1.0)),
        (_uniforms(), Normal(0.0, 2.0)),
        (Poisson(6.0), Poisson(4.0)),
        (OneHotCategorical(torch.tensor([0.9, 0.05, 0.05])), OneHotCategorical(torch.ones(3))),
    ],
    ids=lambda d: type(d).__name__,
)
def test_a_distribution_integrates_to_one(target, initial):
    check(target, initial, 0.0)


def test_a_prior_of_ones_own_that_declares_no_support():
    class Prior(Distribution):
        def sample(self, sample_shape=()):
            return Exponential(1.0).sample(sample_shape)

        def log_prob(self, x):
            return Exponential(1.0).log_prob(x)

    prior = Prior(validate_args=False)
    check(lambda z: prior.log_prob(z) + STANDARD.log_prob(z), prior, -1.341022, support=constraints.positive)
    with pytest.raises(ValueError, match="support="):
        tis.evidence(lambda z: prior.log_prob(z) + STANDARD.log_prob(z), prior)


def test_mixed_supports():
    support = constraints.cat([constraints.real, constraints.positive], -1)
    check(lambda x: -0.5 * x[:, 0] ** 2 - x[:, 1], targets.normal(2), LOG_ROOT_TWO_PI, support=support)


def test_a_covariance_that_wild_draws_make_singular():
    times, y = torch.linspace(0, 1, 6), torch.linspace(0, 3, 6).sin()

    def target(u):
        covariance = (-((times - times[:, None]) ** 2)).exp() + u.exp()[:, None, None] * torch.eye(6)
        return Normal(-3.0, 1.5).log_prob(u) + MultivariateNormal(0 * y, covariance).log_prob(y)

    check(target, Normal(-3.0, 1.5), target(torch.linspace(-11, 5, 1601)).logsumexp(0) + math.log(0.01))


@pytest.mark.parametrize("differentiable", [True, False])
def test_bits(differentiable):
    case = targets.ising_ring(12, coupling=0.5)
    result = check(lambda x: case.target(x if differentiable else x.long()), case.initial, case.log_evidence)
    assert "AIS" in result.method and result.trace is not None


def test_a_kernel_of_ones_own_is_used():
    calls = []

    def exact(x, beta):
        calls.append(beta)
        return Bernoulli(logits=torch.full_like(x, 2 * beta)).sample()

    initial = Independent(Bernoulli(logits=torch.zeros(20)), 1)
    check(lambda x: 2 * x.sum(-1), initial, 20 * math.log1p(math.e**2), kernel=tis.Gibbs(exact))
    assert calls[-1] == 1


def test_a_concave_target_too_skewed_for_importance_sampling_is_annealed():
    prior = Independent(Gamma(torch.full([100], 2.0), 1.0), 1)
    result = check(lambda x: (x.log() - 3 * x).sum(-1), prior, -200 * math.log(3), stderr=0.1)
    assert "AIS" in result.method


@pytest.mark.parametrize(
    "mode", [torch.enable_grad, torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_a_module_is_left_as_it_was_found(mode):
    class Energy(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.Sequential(nn.Linear(3, 3), nn.Dropout(0.5))
            nn.init.orthogonal_(self.layers[0].weight, 2.0)

        def forward(self, x):
            return -0.5 * self.layers(x).square().sum(-1)

    energy = Energy()
    with mode():
        result = check(energy, targets.normal(3), 3 * (LOG_ROOT_TWO_PI - math.log(2)))
    assert energy.training and all(p.grad is None for p in energy.parameters())
    assert not result.samples.requires_grad and Distribution._validate_args


def test_a_seed_repeats_the_call_and_spares_the_generator():
    case, state = targets.funnel(4), torch.get_rng_state()
    first, second = (tis.evidence(case.target, case.initial, seed=3) for _ in range(2))
    assert torch.equal(first.weights.log, second.weights.log) and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("budget", [1000, 8000, 100_000])
def test_the_budget_and_the_chunk_size_are_kept(budget):
    case, sizes = targets.many_well(), []
    result = tis.evidence(lambda x: sizes.append(len(x)) or case.target(x), case.initial, budget=budget, chunk_size=500)
    assert sum(sizes) == result.evaluations <= budget and max(sizes) <= 500
    assert "pilots_cut_short" in codes(result) and not result.report.reliable


def test_an_error_that_is_out_of_reach_is_reported():
    result = tis.evidence(lambda x: -(x**4), STANDARD, stderr=1e-4, budget=50_000)
    assert codes(result) == ["stderr_not_reached"] and 49_900 < result.evaluations <= 50_000


def test_a_funnel_along_no_axis_is_right_or_says_that_it_may_not_be():
    case, rotation = targets.funnel(), torch.linalg.qr(torch.randn(10, 10)).Q
    result = tis.evidence(lambda x: case.target(x @ rotation), case.initial, budget=500_000, stderr=0.2)
    assert result.log_evidence.value.abs() < 0.1 or not result.report.reliable


def test_a_final_run_that_finds_less_than_a_pilot_is_reported():
    def target(x):  # only the final run is so large
        return -(x**4) - float(len(x) > 10_000)

    assert "starts_disagree" in codes(tis.evidence(target, STANDARD, stderr=0.002, chunk_size=10**6))


def test_round_off_is_reported():
    assert "round_off" in codes(tis.evidence(lambda x: -(x**2) - 3e6, STANDARD))


def test_no_mass():
    empty = torch.tensor([False, True])
    result = tis.evidence(lambda x: (-0.5 * x**2).masked_fill(empty, -math.inf), STANDARD.expand([2]))
    assert result.log_evidence.value.tolist() == pytest.approx([LOG_ROOT_TWO_PI, -math.inf], abs=0.01)
    assert result.report.reliable.tolist() == [True, False]


def test_an_infinite_integral_is_not_called_reliable():
    assert not tis.evidence(lambda x: -(x[:, 0] ** 2), targets.normal(2), budget=400_000).report.reliable


def test_nan_is_never_silent():
    with pytest.raises(ValueError, match="NaN"):
        tis.evidence(torch.log, STANDARD)
    with pytest.raises(ValueError, match="NaN"):  # beyond the start's draws, but within the target's mass
        tis.evidence(lambda x: (-0.5 * (x - 20) ** 2).masked_fill(x > 21, math.nan), STANDARD)
    far = check(
        lambda x: (-0.5 * (x - 20) ** 2).masked_fill(x > 24.5, math.nan), STANDARD, LOG_ROOT_TWO_PI, stderr=0.005
    )
    assert codes(far) == ["target_failed"]


@pytest.mark.parametrize(
    "target, options, message",
    [
        (STANDARD, {"stderr": 0}, "stderr must be"),
        (STANDARD, {"budget": 10}, "budget must be at least"),
        (STANDARD, {"chunk_size": 0}, "chunk_size must be"),
        (lambda x: x.sum(), {}, "returned shape"),
        (lambda x: x.detach(), {"kernel": tis.HMC()}, "needs gradients"),
    ],
)
def test_bad_arguments(target, options, message):
    with pytest.raises(ValueError, match=message):
        tis.evidence(target, STANDARD, **options)


def test_a_bayes_factor_carries_both_errors_and_both_verdicts():
    first = tis.evidence(lambda x: -(x**2) / 8, STANDARD)
    second = tis.evidence(lambda x: -(x**2) / 2, STANDARD, stderr=1e-4, budget=30_000)
    factor = tis.log_bayes_factor(first, second)
    assert torch.allclose(factor.stderr**2, first.log_evidence.stderr**2 + second.log_evidence.stderr**2, rtol=1e-4)
    assert (factor.value - math.log(2)).abs() < 4.5 * factor.stderr
    assert not factor.report.reliable and "second" in factor.report.findings[0].message
    with pytest.raises(TypeError, match="first must be a result"):
        tis.log_bayes_factor(first.log_evidence, second)


def test_a_rough_answer_takes_fewer_draws_and_still_judges_their_tail():
    rough, usual = (tis.evidence(STANDARD, STANDARD, stderr=stderr, seed=0) for stderr in (0.5, 0.05))
    assert (rough.weights.n, usual.weights.n) == (512, 1024)
    assert rough.report.pareto_k.isfinite() and abs(float(rough.log_evidence)) < 4 * rough.log_evidence.stderr
