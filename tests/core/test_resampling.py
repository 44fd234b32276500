import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchis as tis
from torchis.core.resampling import systematic

UNBIASED = ["systematic", "stratified", "residual", "multinomial"]
P = torch.tensor([0.0, 0.07, 0.33, 0.0, 0.45, 0.15, 0.0])
RUNS = 20_000


def counts(method, m):
    index = tis.resample(P.log()[:, None].expand(-1, RUNS), m, method=method)
    return torch.nn.functional.one_hot(index, len(P)).sum(0).double()


@pytest.mark.parametrize("method", UNBIASED)
def test_each_index_is_taken_in_proportion(method):
    c = counts(method, 5)
    assert ((c.mean(0) - 5 * P).abs() <= 4.5 * c.std(0) / math.sqrt(RUNS)).all()


def test_each_method_has_its_own_variance():
    expected = 5 * P.double()
    fraction = expected % 1
    edges = torch.cat([torch.zeros(1), expected.cumsum(0)])
    overlap = torch.stack([edges.clamp(j, j + 1).diff() for j in range(5)])
    variances = {
        "systematic": fraction * (1 - fraction),
        "stratified": (overlap * (1 - overlap)).sum(0),
        "residual": fraction * (1 - fraction / fraction.sum()),
        "multinomial": expected * (1 - P),
    }
    for method, variance in variances.items():
        squares = (counts(method, 5) - expected).square()
        assert ((squares.mean(0) - variance).abs() <= 4.5 * squares.std(0) / math.sqrt(RUNS) + 1e-6).all(), method


@given(st.lists(st.integers(0, 9), min_size=1, max_size=12).filter(any), st.sampled_from(UNBIASED[:3]))
def test_whole_numbers_of_copies_come_out_exactly(copies, method):
    index = tis.resample(torch.tensor(copies).log(), sum(copies), method=method, seed=0)
    assert index.bincount(minlength=len(copies)).tolist() == copies


@pytest.mark.parametrize(
    ("p", "offset"), [([0.5, 0.5, 0], 1 - 2**-24), ([0.5, 0.5, 0], 1 - 2**-53), ([0, 0.5, 0.5], 0)]
)
def test_round_off_never_picks_a_zero_weight(p, offset):
    p = torch.tensor(p)
    assert (p[systematic(tis.Weights(p.log()), 3, torch.tensor(offset, dtype=torch.float64))] > 0).all()


def test_without_replacement_draws_one_by_one():
    first, second = tis.resample(P.log()[:, None].expand(-1, RUNS) - 1e3, 2, method="without_replacement")
    assert (first != second).all()
    expected = P * ((P / (1 - P)).sum() - P / (1 - P))
    for index, p in [(first, P), (second, expected)]:
        assert ((index.bincount(minlength=7) / RUNS - p).abs() <= 4.5 * (p * (1 - p) / RUNS).sqrt()).all()
    with pytest.raises(ValueError, match="only 4 have a weight"):
        tis.resample(P.log(), 5, method="without_replacement")


@pytest.mark.parametrize("method", [*UNBIASED, "without_replacement"])
def test_a_seed_repeats_and_nothing_else_changes(method):
    w = tis.Weights(torch.randn(50, 2, 3, dtype=torch.float64))
    log, state = w.log.clone(), torch.get_rng_state()
    index = tis.resample(w, 9, method=method, seed=1)
    assert index.shape == (9, 2, 3) and torch.equal(index, tis.resample(w, 9, method=method, seed=1))
    assert torch.equal(state, torch.get_rng_state()) and torch.equal(log, w.log)
