import math

import pytest
import torch
from torch.distributions import Gamma, Independent, Normal, StudentT

import torchis as tis

WIDE = Independent(Normal(torch.zeros(2), 3.0), 1)


def two_modes(centre):
    """Each has a mass of 1."""
    return lambda x: Normal(centre, 0.3).log_prob(x).sum(-1).logaddexp(Normal(-centre, 0.6).log_prob(x).sum(-1))


def alarmed(result):
    return next((f.where for f in result.report.findings if f.code == "missed_peak"), torch.tensor(False))


def test_a_fit_that_drops_a_mode_is_not_called_reliable():
    result = tis.adaptive_importance_sample(two_modes(2.5), WIDE, 10_000)
    assert result.log_evidence.value < math.log(2) - 0.3
    assert alarmed(result) and not result.report.reliable


def test_only_the_element_of_a_batch_that_drops_one_is_marked():
    result = tis.adaptive_importance_sample(two_modes(torch.tensor([[0.0], [2.5]])), WIDE.expand([2]), 10_000)
    assert alarmed(result).tolist() == [False, True]


@pytest.mark.parametrize(
    ("target", "initial", "truth", "method"),
    [
        (two_modes(2.5), WIDE, math.log(2), "em"),
        (Normal(8.0, 0.01), Normal(0.0, 1.0), 0.0, "moments"),
        (StudentT(4.0), Normal(0.0, 20.0), 0.0, "moments"),
        (Gamma(0.5, 1.0), Gamma(1.0, 0.1), 0.0, "moments"),
    ],
)
def test_a_fit_that_keeps_all_the_mass_raises_no_alarm(target, initial, truth, method):
    result = tis.adaptive_importance_sample(target, initial, 10_000, method=method)
    assert abs(result.log_evidence.value - truth) < 4.5 * result.log_evidence.stderr
    assert not alarmed(result)
