"""Rounding to bfloat16 never reaches the weights. This is tested on any hardware, and with no real data."""

import pytest

import torchis as tis
from tests.evaluation import cases
from torchis.evaluation import fitted
from torchis.evaluation.joint import Joint

ROUNDING = 0.09  # nats; a little more, and the evaluator would refuse bfloat16


@pytest.fixture
def precisions(monkeypatch):
    """Make "bfloat16" a density that is too high everywhere, and record the precisions that are asked for."""
    seen, at_samples = set(), Joint.at_samples

    def rounded(self, z):
        seen.add(self.precision)
        return at_samples(self, z) + ROUNDING * (self.precision == "bfloat16")

    monkeypatch.setattr(Joint, "at_samples", rounded)
    monkeypatch.setattr(fitted, "has_fast_bfloat16", lambda device: True)
    return seen


def test_both_directions_are_right_for_the_true_density(precisions):
    model = tis.VAE(None, lambda z: cases.normal(z, 1.0), cases.standard(1))
    result = tis.bidirectional(model, 50, steps=8)
    exact = cases.normal(0 * result.x, 2**0.5).log_prob(result.x)
    assert "bfloat16" in precisions
    for estimate in (result.lower, result.upper):
        error = estimate - exact
        assert error.mean().abs() < 5 * error.std() / 50**0.5 < ROUNDING / 2
