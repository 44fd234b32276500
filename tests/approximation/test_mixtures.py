import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import MixtureSameFamily

from torchis.approximation.student_mixture import StudentMixture, fit_to_draws, split
from torchis.targets.whitening import Whitening


@settings(max_examples=10)
@given(batch=st.sampled_from([(), (2,), (2, 3)]), count=st.integers(1, 4), d=st.integers(1, 3))
def test_a_student_mixture_draws_from_the_density_that_torch_gives_it(batch, count, d):
    scale = torch.randn(*batch, count, d, d).tril(-1) + torch.eye(d)
    log_share = torch.randn(*batch, count)
    ours = StudentMixture(Whitening(3 * torch.randn(*batch, count, d), scale), log_share, log_share * 0 + 9)
    ours = ours.distribution()
    plain = MixtureSameFamily(ours.mixture_distribution, ours.component_distribution)
    x = ours.sample([4000])
    torch.testing.assert_close(ours.log_prob(x), plain.log_prob(x))
    assert ((x.mean(0) - plain.mean).abs() < 5 * (plain.variance / 4000).sqrt()).all()
    torch.testing.assert_close(x.var(0), plain.variance, rtol=0.25, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])  # of the weights: a NumPy target gives the second
def test_splitting_and_em_recover_two_clusters(dtype):
    x = torch.cat([torch.randn(3000, 2) * 0.5 + torch.tensor([4.0, 4]), torch.randn(1000, 2) - 4])
    zeros, fit = torch.zeros(4000, dtype=dtype), StudentMixture.single(Whitening(torch.zeros(2), torch.ones(2)), 100.0)
    fit = split(fit_to_draws(fit, x, zeros), x, zeros, x[:, 0].to(dtype), zeros, 1)
    for _ in range(4):
        fit = fit_to_draws(fit, x, zeros)
    order = fit.whitening.mean[:, 0].argsort()
    assert fit.whitening.mean[order, 0].tolist() == pytest.approx([-4, 4], abs=0.15)
    assert fit.whitening.scale[order, 0, 0].tolist() == pytest.approx([1, 0.5], rel=0.12)
