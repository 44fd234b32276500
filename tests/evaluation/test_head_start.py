"""The better start that the pilot finds, and chains that begin part of the way from it."""

import math

import pytest
import torch

import torchis as tis
from tests.evaluation import cases
from torchis.approximation.mode_search import Modes
from torchis.evaluation.head_start import HeadStart
from torchis.evaluation.mode_problems import ModeProblems
from torchis.evaluation.preparation import prepare_joint
from torchis.evaluation.recentring import explore, recentred
from torchis.targets.whitening import Whitening


def from_the_prior(x):
    """z ~ N(0, I) and x | z ~ N(z, I), so the posterior is N(x / 2, I / 2). The start is the prior's own scale."""
    d = x.shape[-1]
    joint = prepare_joint(tis.VAE(None, lambda z: cases.normal(z, 1.0), cases.standard(d)), x, 2**14)
    start = Whitening(torch.zeros_like(x), torch.ones_like(x)).as_dense()
    return ModeProblems.of(joint, Modes(start[:, None], torch.zeros(len(x), 1), torch.zeros(len(x), dtype=torch.bool)))


@pytest.mark.parametrize("pairs", [1, 4])
def test_resampled_chains_are_properly_weighted_both_ways(pairs):
    path, n = HeadStart(from_the_prior(torch.tensor([[2.0]])), 0.6, pairs), 4000
    grid = torch.linspace(-12, 12, 4001).view(-1, 1, 1)
    density = path.evaluate(grid).log_density(0.6).exp().flatten()
    mass, mean = density.sum() * 24 / 4000, (density * grid.flatten()).sum() / density.sum()
    state, log_weights = path.start(n)
    ratios = log_weights.exp().flatten() / mass
    back = path.leave(path.evaluate(grid[torch.multinomial(density, n, replacement=True)])).exp().flatten() * mass
    for errors in (ratios - 1, ratios * (state.position.flatten() - mean), back - 1):
        assert errors.mean().abs() < 4.5 * errors.std() / math.sqrt(n)


def test_the_pilot_moves_the_start_to_the_posterior_s_mean():
    x = torch.full((8, 20), 0.6)
    moved, _ = explore(from_the_prior(x), torch.zeros(8, 1))
    assert (moved.whitening.mean - x / 2).norm(dim=-1).mean() < (x[0] / 2).norm() / 3


def test_one_stuck_chain_hardly_changes_the_start():
    start, positions = Whitening(torch.zeros(1, 5), torch.eye(5)[None]), torch.randn(10, 8, 1, 5)
    gradients = -positions
    gradients[:, 0, :, 0] = 1e6
    moved = recentred(start, positions, gradients)
    assert moved.mean.norm() < 0.6 and torch.linalg.svdvals(moved.scale).max() < 1.6
