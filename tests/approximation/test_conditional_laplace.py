import pytest
import torch
from torch.distributions import Independent, Normal

from torchis.approximation.conditional_laplace import ConditionalLaplace
from torchis.targets.path import Path


@pytest.mark.parametrize(("energy", "gaussian"), [(lambda z: z.square() / 2, True), (lambda z: z.exp() - z, False)])
def test_one_newton_step_is_taken_only_where_it_is_exact(energy, gaussian):
    def target(x):
        v, rest = x[..., :1], x[..., 1:]
        return -v[..., 0].square() / 2 - (energy(rest * (-v / 2).exp()) + v / 2).sum(-1)

    path = Path(target, Independent(Normal(torch.zeros(4), 1.0), 1), whiten=False)
    fit = ConditionalLaplace.around(path, path.draw_positions(256), [0])
    position, log_proposal = fit.draw(256)
    fit = fit.refit(position, target(position) - log_proposal)
    assert (fit.passes == 1) == gaussian
