import math

import pytest
import torch
from torch.distributions import Categorical, Exponential, Independent, MultivariateNormal, Normal, Uniform

import torchis as tis
from torchis.sampling.filtering import particle_filter

MOVE = torch.tensor([[0.9, 0.3], [-0.2, 0.7]])
READ = torch.tensor([[1.0, 0.5]])
START = MultivariateNormal(torch.zeros(2), torch.eye(2))


def walk(z, t):
    return Normal(z, 1.0)


def rotate(z, t):
    return Independent(Normal(z @ MOVE.T, 0.5), 1)


def read(z, t):
    return Independent(Normal(z @ READ.T, 0.8), 1)


def simulate(steps):
    z, series = START.sample(), []
    for t in range(steps):
        z = rotate(z, t).sample() if t else z
        series.append(read(z, t).sample())
    return torch.stack(series)


def kalman(series, mask=None):
    mean, covariance, total, means = torch.zeros(2), torch.eye(2), 0.0, []
    for t, x in enumerate(series):
        if t:
            mean, covariance = MOVE @ mean, MOVE @ covariance @ MOVE.T + 0.25 * torch.eye(2)
        if mask is None or mask[t]:
            variance = READ @ covariance @ READ.T + 0.64
            total += MultivariateNormal(READ @ mean, variance).log_prob(x)
            gain = covariance @ READ.T / variance
            mean, covariance = mean + gain @ (x - READ @ mean), covariance - gain @ READ @ covariance
        means.append(mean)
    return total, torch.stack(means)


def covers(estimate, truth):
    lower, upper = estimate.interval(0.99999)
    return bool(((lower <= truth) & (truth <= upper)).all())


def codes(run):
    return [finding.code for finding in run.report.findings]


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
def test_the_evidence_does_not_depend_on_whether_resampling_is_skipped(threshold):
    run = particle_filter(Normal(0.0, 1.0), walk, walk, [1.0, 2.0], particles=5000, ess_fraction=threshold)
    assert covers(run.log_evidence, -3.342596) and run.log_evidence.stderr < 0.01
    assert covers(run.expectation(lambda z: torch.stack([z, (z - 1.4) ** 2], -1)), torch.tensor([1.4, 0.6]))
    torch.testing.assert_close(run.weights.log_mean, run.log_evidence.value)
    assert run.report.reliable


@pytest.mark.parametrize("missing", [False, True])
def test_it_matches_a_kalman_filter(missing):
    series = simulate(50)
    mask = torch.rand(50) < 0.7 if missing else None
    total, means = kalman(series, mask)
    if missing:
        series[~mask] = math.nan
    run = particle_filter(START, rotate, read, series, mask=mask)
    assert covers(run.log_evidence, total) and run.log_evidence.stderr < 0.2
    assert covers(run.filtered_mean, means) and run.filtered_mean.stderr.max() < 0.1
    assert run.filtered_ess.shape == (50,)


def test_the_likelihood_is_unbiased_and_intervals_cover():
    series = torch.linspace(-1, 2, 12)[:, None].cos()
    total, _ = kalman(series)
    run = particle_filter(START.expand([400]), rotate, read, series, particles=20, replicates=8)
    ratios = (run.log_evidence.value - total).exp()
    assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / 20
    lower, upper = run.log_evidence.interval(0.95)
    assert 0.89 < ((lower < total) & (total < upper)).float().mean() < 0.995


def test_a_guided_filter_survives_precise_observations():
    series, noise = torch.tensor([0.5, 1.0, -0.5, 0.0]), 1e-3

    def exact(z, x, t):
        return Normal(((0 if z is None else z) * noise**2 + x) / (1 + noise**2), noise / math.sqrt(1 + noise**2))

    model = Normal(0.0, 1.0), walk, lambda z, t: Normal(z, noise), series
    steps = torch.arange(1.0, 5)
    truth = MultivariateNormal(torch.zeros(4), steps.minimum(steps[:, None]) + noise**2 * torch.eye(4)).log_prob(series)
    guided = particle_filter(*model, proposal=exact)
    assert abs(guided.log_evidence.value - truth) < 1e-3 and guided.report.reliable
    assert "low_ess" in codes(particle_filter(*model))


def test_a_proposal_wider_than_the_support():
    def emission(z, t):
        assert (z >= 0).all()
        return Normal(z, 1.0)

    run = particle_filter(Exponential(1.0), walk, emission, [0.0], proposal=lambda z, x, t: Normal(0.0, 1.0))
    assert covers(run.log_evidence, -1.341022) and covers(run.filtered_mean, 0.525135)


def test_discrete_states_match_the_forward_algorithm():
    moves, locs, series = torch.tensor([[0.9, 0.1], [0.3, 0.7]]), torch.tensor([-1.0, 1.0]), torch.randn(10)
    belief = torch.tensor([0.5, 0.5])
    for t, x in enumerate(series):
        belief = (belief @ moves if t else belief) * Normal(locs, 1.0).log_prob(x).exp()
    run = particle_filter(
        Categorical(torch.ones(2)), lambda z, t: Categorical(moves[z]), lambda z, t: Normal(locs[z], 1.0), series
    )
    assert covers(run.log_evidence, belief.sum().log())


def test_verdicts():
    start = Normal(0.0, 1.0)
    impossible = particle_filter(start, walk, lambda z, t: Uniform(z - 1, z + 1), [0.0, 100.0, 0.0])
    assert impossible.log_evidence.value == -math.inf
    assert codes(impossible) == ["no_mass"] and "step 1" in impossible.report.findings[0].message
    assert "replicates_disagree" in codes(particle_filter(START, rotate, read, simulate(300), particles=20))
    assert particle_filter(start, walk, walk, [0.0], replicates=1).report.verdict == "cannot assess"


def test_bad_input_is_named():
    start = Normal(0.0, 1.0)
    with pytest.raises(ValueError, match="1 NaN.*mask="):
        particle_filter(start, walk, walk, [0.0, math.nan])
    with pytest.raises(ValueError, match="NaN.* at step 1"):
        particle_filter(start, walk, lambda z, t: Normal(z, 1.0 - t, validate_args=False), [0.0, 0.0, 0.0])
    with pytest.raises(ValueError, match="Independent"):
        particle_filter(START, walk, read, simulate(3))
    with pytest.raises(ValueError, match="expand initial"):
        particle_filter(start, walk, walk, torch.zeros(3, 8), particles=2, replicates=4)
    with pytest.raises(ValueError, match="share"):
        particle_filter(start, walk, walk, [0.0], ess_fraction=100)


def test_a_seed_repeats_the_run():
    state = torch.get_rng_state()
    first, second = (particle_filter(Normal(0.0, 1.0), walk, walk, [1.0, 2.0], seed=1) for _ in range(2))
    assert torch.equal(first.samples, second.samples) and torch.equal(state, torch.get_rng_state())
    assert isinstance(first.resample(10), tis.WeightedSamples)


@pytest.mark.parametrize("dtype", [torch.bool, torch.long])
def test_bits_of_any_dtype_are_observed_as_floats_would_be(dtype):
    def emission(z, t):
        return torch.distributions.Bernoulli(logits=z)

    bits = torch.tensor([1.0, 0.0, 1.0])
    ours, floats = (particle_filter(Normal(0.0, 1.0), walk, emission, x, seed=0) for x in (bits.to(dtype), bits))
    torch.testing.assert_close(ours.log_evidence.value, floats.log_evidence.value)
