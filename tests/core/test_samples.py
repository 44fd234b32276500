import math

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchis as tis

RUNS = 1500


def repeated(n=500, runs=RUNS):
    return tis.importance_sample(Normal(torch.ones(runs), 1.0), Normal(0.5, 1.6), n)


def covers(estimate, truth):
    lower, upper = estimate.interval(0.95)
    return 0.92 < ((lower < truth) & (truth < upper)).float().mean() < 0.98


ESTIMATES = {
    "evidence": (lambda s: s.log_evidence, 0),
    "mean": (lambda s: s.mean(), 1),
    "direct": (lambda s: s.expectation(torch.square, self_normalized=False), 2),
    "variance": (lambda s: s.covariance(), 1),
    "quantile": (lambda s: s.quantile(0.9), 2.281552),
    "resampled up": (lambda s: s.resample(2000).mean(), 1),
    "resampled twice": (lambda s: s.resample(300, method="multinomial").resample(200, method="residual").mean(), 1),
    "smoothed": (lambda s: s.with_weights(tis.psis(s.weights).weights).mean(), 1),
}


@pytest.mark.parametrize("name", ESTIMATES)
def test_intervals_cover(name):
    estimator, truth = ESTIMATES[name]
    assert covers(estimator(repeated()), truth)


def test_moments_and_quantiles_match_numpy():
    x, log = torch.randn(50, 2, 3).double(), torch.randn(50, 2).double()
    s, q = tis.WeightedSamples(x, log), [0.0, 0.3, 0.5, 1.0]
    for b in range(2):
        w = log[:, b].exp().numpy()
        np.testing.assert_allclose(s.mean().value[b], np.average(x[:, b], 0, w))
        np.testing.assert_allclose(s.covariance().value[b], np.cov(x[:, b].T, aweights=w, ddof=0))
        expected = np.quantile(x[:, b].numpy(), q, 0, weights=w, method="inverted_cdf")
        np.testing.assert_allclose(s.quantile(q).value[:, b], expected)
    assert s.quantile([0.001, 0.999]).stderr.isinf().all()


def test_expectations_are_differentiable():
    x, log = torch.randn(6, 2).double().requires_grad_(), torch.randn(6).double().requires_grad_()

    def estimates(x, log):
        s = tis.WeightedSamples(x, log)
        return s.mean().value, s.expectation(torch.sin, self_normalized=False).value, s.covariance().value

    assert torch.autograd.gradcheck(estimates, (x, log))


def test_what_lies_at_zero_weight_is_ignored():
    x = torch.tensor([math.nan, -1.0, 1.0, 4.0], requires_grad=True)
    s = tis.WeightedSamples(x, [-math.inf, -math.inf, 0, 0])
    root = s.expectation(torch.sqrt).value
    assert root == 1.5 and torch.autograd.grad(root, x)[0].tolist() == [0, 0, 0.25, 0.125]
    assert s.covariance().value == 2.25 and s.quantile([0, 1]).value.tolist() == [1, 4]
    with pytest.raises(ValueError, match="1 NaN"):
        s.expectation(lambda x: (x - 2).sqrt())


@pytest.mark.parametrize("use", [lambda s: s.mean(), lambda s: s.resample(2), lambda s: s.quantile(0.5)])
def test_all_weights_zero(use):
    s = tis.WeightedSamples(torch.zeros(3), [-math.inf] * 3)
    assert s.log_evidence.value == -math.inf and s.log_evidence.stderr == math.inf and not s.report.reliable
    with pytest.raises(ValueError, match="all 3 weights are zero"):
        use(s)


def test_resampling_keeps_a_dict_in_step():
    s = tis.WeightedSamples({"a": torch.tensor([0, 1]), "b": torch.tensor([10, 11])}, torch.tensor([0.25, 0.75]).log())
    r = s.resample(4)
    assert r.samples["a"].tolist() == [0, 1, 1, 1] and r.samples["b"].tolist() == [10, 11, 11, 11]
    assert r.weights.ess == 4 and r.weights.log_mean == s.weights.log_mean
    assert r.log_evidence is s.log_evidence and r.report is s.report


def test_taking_too_many_without_replacement_is_flagged():
    s = tis.importance_sample(Normal(0.0, 1.0), Normal(0.0, 2.0), 1000)
    assert s.resample(30, method="without_replacement").report.reliable
    assert not s.resample(900, method="without_replacement").report.reliable


def test_one_draw_with_all_the_weight_claims_no_precision():
    s = tis.WeightedSamples(torch.arange(3.0), [0, -50, -60])
    assert s.mean().stderr == s.resample(500).mean().stderr == math.inf


def test_an_expectation_is_judged_by_its_own_terms():
    p = Normal(0.0, 1.0)
    shifted = tis.importance_sample(p, Normal(6.0, 1.0), 20_000)
    rare = shifted.expectation(lambda x: x > 6, self_normalized=False)
    assert rare.report.reliable and not shifted.report.reliable
    assert abs(rare.value - 9.865876e-10) < 4.5 * rare.stderr
    assert not shifted.expectation(lambda x: x > 6).report.reliable  # here the weights' sum is needed too

    exact = tis.importance_sample(p, p, 20_000)
    report = exact.expectation(lambda x: torch.stack([x, x > 6, x > 3.6, 1 / x], -1)).report
    assert exact.report.reliable and report.reliable.tolist() == [True, False, False, False]


def test_a_direct_estimate_survives_huge_weights_where_f_is_zero():
    s = tis.WeightedSamples(torch.tensor([0.0, 1.0, 3.0]), [200.0, -60.0, -60.0])
    estimate = s.expectation(lambda x: x, self_normalized=False)
    expected = np.array([4 / 3, np.std([0, 1, 3], ddof=1) / math.sqrt(3)]) * math.exp(-60)
    assert [estimate.value.item(), estimate.stderr.item()] == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.expectation(torch.sum), r"begin with \[4\]"),
        (lambda s: s.quantile(50), "between 0 and 1"),
        (lambda s: s.with_weights([0.0]), r"expected \[4\]"),
        (lambda s: s.resample(2, method="best"), "systematic"),
        (lambda s: tis.WeightedSamples({"a": s.samples}, s.weights).mean(), "dict"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(tis.WeightedSamples(torch.arange(4.0), torch.zeros(4)))
