import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import torchis as tis
from torchis.core.reweighting import exponent_for_ess

INF = math.inf
log_weights = st.lists(st.floats(-50, 50) | st.just(-INF), min_size=1, max_size=40).filter(lambda x: max(x) > -INF)


@given(log_weights, st.floats(-1e4, 1e4))
def test_summaries_match_their_formulas_at_any_offset(values, offset):
    w, p = tis.Weights(np.array(values) + offset), special.softmax(values)
    got = [w.log_mean - offset, w.ess, w.max_weight, w.cv, w.entropy]
    log_mean = special.logsumexp(values) - math.log(len(p))
    expected = [log_mean, 1 / (p @ p), p.max(), p.std() / p.mean(), stats.entropy(p)]
    assert [float(x) for x in got] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("offset", "log_mean"), [(0, -1000.379885), (2000, 999.620115)])
def test_no_underflow_or_overflow(offset, log_mean):
    w = tis.Weights([-1000 + offset, -1001 + offset])
    assert [*w.normalized.tolist(), w.ess.item()] == pytest.approx([0.731059, 0.268941, 1.648054], abs=1e-6)
    assert w.log_mean.item() == pytest.approx(log_mean, abs=1e-4)


def test_gradients_pass_through_zero_weights():
    log = torch.tensor([[0.0, -INF], [0.0, -INF]], requires_grad=True)
    w = tis.Weights(log)
    assert w.log_mean.tolist() == [0, -INF]
    assert torch.autograd.grad(w.log_mean[0], log, retain_graph=True)[0].tolist() == [[0.5, 0], [0.5, 0]]
    for summary in (w.ess, w.cv, w.entropy, w.max_weight, w.normalized[0]):
        assert torch.autograd.grad(summary[0], log, retain_graph=True)[0].isfinite().all()


@pytest.mark.parametrize("name", ["log_mean", "ess", "cv", "entropy", "max_weight", "normalized"])
def test_gradients_are_right(name):
    log = torch.randn(5, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: getattr(tis.Weights(x), name), log)


@pytest.mark.parametrize(("bad", "name"), [(math.nan, "1 NaN"), (INF, r"1 \+inf")])
@pytest.mark.parametrize("use", [tis.Weights, tis.psis, tis.diagnose, tis.resample, tis.truncate_weights])
def test_invalid_values_are_named(use, bad, name):
    with pytest.raises(ValueError, match=name + r".*index \[1\]"):
        use([0, bad, 0, 0])


def test_weights_do_not_follow_their_source_and_widen_half_precision():
    source = torch.zeros(3)
    w = tis.Weights(source)
    source[0] = 5
    assert w.ess == 3
    assert tis.Weights(torch.zeros(70_000, dtype=torch.float16)).ess == 70_000
    assert tis.Weights(np.zeros(4, ">f8")[::-1]).log.dtype == torch.float64


def test_float32_sums_do_not_stall_past_its_integers():
    n = 2**24 + 2**22
    log = torch.zeros(n)
    log[1::2] = math.log(3)
    w = tis.Weights(log)
    assert [w.ess.item(), w.log_mean.item(), w.cv.item()] == pytest.approx([0.8 * n, math.log(2), 0.5], rel=1e-5)
    assert (tis.resample(w, 1000) / n).tolist() == pytest.approx((np.arange(1000) + 0.5) / 1000, abs=6e-4)


@pytest.mark.parametrize(("scale", "expected"), [(10.0, 0.103722), (1e15, 1.03722e-15), (0.1, 1.0)])
def test_tempering_assumes_no_scale(scale, expected):
    assert exponent_for_ess(torch.tensor([0, 0, 0, -scale]), 3.6).item() == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("shape", [(9,), (300,), (9000,), (40, 2, 3)])
def test_tempered_weights_have_the_ess_that_was_asked_for(shape):
    log = 50 * torch.randn(shape, dtype=torch.float64) - 1e4
    log[0] = -math.inf
    wanted = shape[0] * (0.3 + 0.4 * torch.rand(shape[1:], dtype=torch.float64))
    torch.testing.assert_close(tis.Weights(exponent_for_ess(log, wanted) * log).ess, wanted, rtol=1e-6, atol=0)


def test_clipping_and_truncation_are_batched_and_keep_zeros():
    log = torch.tensor([[0.0, 0], [1, 0], [1, 0], [14, 0]]).log()
    torch.testing.assert_close(tis.truncate_weights(log).log.exp(), torch.tensor([[0.0, 0], [1, 0], [1, 0], [8, 0]]))
    torch.testing.assert_close(tis.clip_weights(log, 2).log.exp(), torch.tensor([[0.0, 0], [1, 0], [1, 0], [2, 0]]))


@pytest.mark.parametrize("freedom", [1, 2, 15, 9999, INF])
def test_intervals_use_students_t(freedom):
    upper = tis.Estimate(0.0, 1.0, degrees_of_freedom=freedom).interval(0.9).upper
    assert upper.item() == pytest.approx(stats.t.ppf(0.95, freedom), rel=1e-4)
