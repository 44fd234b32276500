import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal, StudentT

import torchis as tis

INF = math.inf


def pareto_quantiles(k, n=1000):
    return -k * ((torch.arange(n, dtype=torch.float64) + 0.5) / n).log()


def codes(report):
    return {finding.code for finding in report.findings}


@pytest.mark.parametrize(
    ("k", "fit", "ess"), [(0.2, 0.236788, 938.386), (0.5, 0.497086, 444.213), (0.9, 0.844266, 38.144)]
)
def test_reference_values(k, fit, ess):
    smoothed = tis.psis(pareto_quantiles(k))
    assert smoothed.k.item() == pytest.approx(fit, abs=1e-6)
    assert smoothed.weights.ess.item() == pytest.approx(ess, abs=1e-3)


@pytest.mark.parametrize("n", [21, 100, 225, 4000])
def test_matches_arviz(n):
    with warnings.catch_warnings(action="ignore"):
        import arviz
    log = torch.randn(n, 3, 8, dtype=torch.float64) * torch.logspace(-2, 1, 8) + 300
    log[:, 1] = -log[:, 1].sub(300).square()
    if n > 1000:
        log[:, 2] = log[torch.randint(n, (n,)), 2]  # the ties that MCMC leaves
    expected, k = arviz.psislw(log.movedim(0, -1).numpy().copy())
    smoothed = tis.psis(log)
    np.testing.assert_allclose(smoothed.k, k, atol=1e-8)
    got = smoothed.weights.log_normalized.movedim(0, -1).numpy()
    np.testing.assert_allclose(np.sort(got), np.sort(expected), atol=1e-8)
    np.testing.assert_allclose(got[:2], expected[:2], atol=1e-8)


DEGENERATE = {
    "equal": (torch.full([1000], 3.0), -INF, "reliable"),
    "round-off": (-1.5155 + 1.2e-7 * torch.arange(1000).remainder(9), -INF, "reliable"),
    "two levels": (torch.arange(1000).remainder(20).eq(0).float(), -INF, "reliable"),
    "equal and zeros": (torch.arange(1000).lt(600).log(), -INF, "reliable"),
    "one giant": (torch.arange(1000).eq(7) * 50.0, INF, "unreliable"),
    "one giant past underflow": (torch.arange(1000).eq(7) * 1e4 + torch.linspace(0, 1, 1000), INF, "unreliable"),
    "one above a tie": (torch.arange(1000).eq(7) * 0.5, math.nan, "reliable"),
    "three not zero": (torch.arange(1000).lt(3).log(), math.nan, "unreliable"),
    "all zero": (torch.full([1000], -INF), math.nan, "unreliable"),
    "one draw": (torch.zeros(1), math.nan, "cannot assess"),
    "three draws": (torch.arange(3.0), math.nan, "cannot assess"),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_weights_come_back_unchanged(name):
    log, k, verdict = DEGENERATE[name]
    smoothed = tis.psis(log)
    assert torch.equal(smoothed.weights.log, log)
    assert smoothed.k.item() == pytest.approx(k, nan_ok=True)
    assert tis.diagnose(log).verdict == verdict


def test_a_batch_is_judged_element_by_element():
    columns = [log for log, _, _ in DEGENERATE.values() if len(log) == 1000] + [pareto_quantiles(0.9).float()]
    batch = torch.stack(columns, 1)
    torch.testing.assert_close(tis.psis(batch).weights.log, torch.stack([tis.psis(c).weights.log for c in columns], 1))
    assert tis.diagnose(batch).reliable.tolist() == [bool(tis.diagnose(c).reliable) for c in columns]


def test_padding_with_zeros_changes_no_fit():
    log = pareto_quantiles(0.5, 100)
    padded = tis.psis(torch.cat([log, torch.full([5000], -INF)]))
    torch.testing.assert_close(padded.k, tis.psis(log).k)
    torch.testing.assert_close(padded.weights.log[:100], tis.psis(log).weights.log)
    assert padded.weights.log[100:].isneginf().all()


@given(st.lists(st.floats(-1e30, 1e30) | st.floats(-3, 3) | st.sampled_from([0, 1, -INF]), min_size=21, max_size=90))
def test_smoothing_keeps_zeros_order_and_the_largest_weight(values):
    log = torch.tensor(values, dtype=torch.float64).sort().values
    smoothed = tis.psis(log).weights.log
    assert torch.equal(smoothed.isneginf(), log.isneginf()) and smoothed.max() <= log.max()
    assert ((smoothed[1:] >= smoothed[:-1] - 1e-9) | (log[1:] == log[:-1])).all()


def rate_of_alarms(proposal, n):
    s = tis.importance_sample(Normal(torch.zeros(200), 1.0), proposal, n)
    return 1 - s.report.reliable.float().mean()


@pytest.mark.parametrize("n", [100, 2000])
@pytest.mark.parametrize("proposal", [Normal(0.0, 1.0), Normal(0.0, 0.99), Normal(0.1, 1.5), StudentT(30.0)])
def test_healthy_weights_raise_no_alarm(proposal, n):
    assert rate_of_alarms(proposal, n) == 0


def test_infinite_variance_raises_an_alarm():
    assert rate_of_alarms(Normal(0.0, 0.5), 4000) > 0.8


def test_noise_on_equal_weights_raises_no_alarm_whatever_its_tail():
    report = tis.diagnose(1e-5 * pareto_quantiles(0.9).exp())
    assert report.pareto_k > 0.7 and report.reliable


def test_thresholds_and_what_is_printed():
    assert codes(tis.diagnose(pareto_quantiles(0.2))) == set()
    assert codes(tis.diagnose(pareto_quantiles(0.55))) == {"modest_ess", "heavy_tail"}
    assert codes(tis.diagnose(torch.arange(1000).lt(101).log())) == {"modest_ess"}
    assert "outside the target's support" in str(tis.diagnose(torch.arange(1000).lt(99).log()))
    assert codes(tis.diagnose(torch.arange(200).eq(0) * math.log(23))) == {"modest_ess", "dominant_weight"}
    text = str(tis.diagnose(pareto_quantiles(0.9)))
    assert all(words in text for words in ["unreliable", "ESS above n/2", "Pareto k 0.8443", "heavier tails", "AIS"])
