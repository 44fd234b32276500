import pytest
import torch
from torch.distributions import Independent, Normal

import torchis as tis


def encoder(x):
    """Of x | z ~ N(z₁², 0.3²) among 100 latents, it knows only the mode with z₁ > 0."""
    loc, scale = torch.zeros(len(x), 100), torch.ones(len(x), 100)
    loc[:, 0], scale[:, 0] = x.clamp(min=0).sqrt(), 0.15
    return Independent(Normal(loc, scale), 1)


class WithoutPrior(torch.nn.Module):
    """It answers only ``model(x)`` and ``model(x, z)``."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, *arguments):
        return self.model(*arguments)


@pytest.mark.parametrize("form", [lambda model: model, WithoutPrior])
def test_in_many_dimensions_the_search_finds_the_mirror_mode_of_only_some_examples(form):
    x, grid = torch.tensor([-1.0, 4.0, -0.5]), torch.linspace(-4, 4, 8001)[:, None]
    truth = ((Normal(0.0, 1.0).log_prob(grid) + Normal(grid**2, 0.3).log_prob(x)).exp().sum(0) * 0.001).log()
    model = tis.VAE(encoder, lambda z: Normal(z[:, 0] ** 2, 0.3), Independent(Normal(torch.zeros(100), 1.0), 1))
    found = tis.marginal_likelihood(form(model), x, seed=0).log_evidence
    assert ((found.value - truth).abs() < 4 * found.stderr).all() and (found.stderr < 0.15).all()
