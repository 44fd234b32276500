import itertools
import math

import pytest
import torch
from torch.distributions import Bernoulli, Independent

import torchis as tis
from torchis.models.rbm_annealing import Energy, Start, block_gibbs


def coupled(visible, hidden, scale):
    rbm = tis.RBM(visible, hidden)
    for parameter in rbm.parameters():
        torch.nn.init.normal_(parameter, std=scale)
    return rbm


def states(units):
    return torch.tensor(list(itertools.product([0.0, 1.0], repeat=units)))


def energy_of(rbm):
    return Energy(rbm.weight.detach(), torch.cat([rbm.visible_bias, rbm.hidden_bias]).detach())


def right(run, truth):
    error = abs(run.log_evidence.value - truth)
    assert error < 4.5 * run.log_evidence.stderr + 1e-3 and error < 0.1, (run, truth)


def follows(draws, log_probabilities):
    """Whether binary draws have the given distribution over ``states``."""
    codes = (draws @ 2.0 ** torch.arange(draws.shape[1]).flip(0)).long()
    p, seen = log_probabilities.softmax(0), codes.bincount(minlength=len(log_probabilities))
    return bool(((seen - len(draws) * p).abs() < 5 * (len(draws) * p + 1).sqrt()).all())


@pytest.mark.parametrize(("visible", "hidden"), [(5, 3), (3, 5)])
def test_the_exact_sum_and_the_marginal_match_brute_force(visible, hidden):
    rbm, v, h = coupled(visible, hidden, 1.5), states(visible), states(hidden)
    joint = (v @ rbm.visible_bias)[:, None] + h @ rbm.hidden_bias + v @ rbm.weight.T @ h.T
    torch.testing.assert_close(rbm(v), joint.logsumexp(1))
    torch.testing.assert_close(rbm.exact_log_partition(), joint.logsumexp((0, 1)))
    assert follows(rbm.gibbs(v[rbm(v).softmax(0).multinomial(50_000, True)], sweeps=2), rbm(v).detach())


def test_the_move_leaves_the_tempered_mixture_invariant():
    energy, start, x = energy_of(coupled(3, 2, 1.0)), Start(2 * torch.randn(3, 5), torch.ones(3) / 3), states(5)
    tempered = 0.4 * start.log_prob(x) + 0.6 * energy(x)
    draws = first = x[tempered.softmax(0).multinomial(100_000, True)]
    for _ in range(5):
        draws = block_gibbs(energy, start, draws, 0.6)
    assert follows(draws, tempered) and (draws != first).any(1).float().mean() > 0.1
    assert follows(start.sample((100_000,)), start.log_prob(x))


def test_twenty_strongly_coupled_hidden_units():
    rbm = coupled(40, 20, 2.0)
    run = rbm.log_partition(steps=200)
    right(run, rbm.exact_log_partition())
    assert run.report.reliable and run.samples.shape == (512, 40)


def test_modes_that_the_chains_cannot_travel_between_are_all_counted():
    rbm = tis.RBM(60, 10)
    with torch.no_grad():  # a wide mode with the hidden units off, and a narrow one twice as heavy with them on
        rbm.weight.fill_(1.0)
        rbm.hidden_bias.fill_((math.log(2) + 60 * (math.log(2) - math.log1p(math.exp(10)))) / 10)
    right(rbm.log_partition(steps=100), rbm.exact_log_partition())


def test_a_trained_rbm():
    patterns = torch.rand(6, 30) < 0.4
    data = (patterns.repeat(50, 1) ^ (torch.rand(300, 30) < 0.03)).float()
    rbm = tis.RBM(30, 20)
    optimizer = torch.optim.Adam(rbm.parameters(), 0.05)
    for _ in range(200):
        optimizer.zero_grad()
        (rbm(rbm.gibbs(data, sweeps=5)).mean() - rbm(data).mean()).backward()
        optimizer.step()
    truth = rbm.exact_log_partition()
    assert rbm(data).mean() - truth > -12  # independent units reach about -18
    right(rbm.log_partition(data, steps=200), truth)


def test_it_is_a_target_like_any_other():
    rbm = coupled(8, 4, 0.5)
    right(tis.ais(rbm, Independent(Bernoulli(torch.full((8,), 0.5)), 1), steps=100), rbm.exact_log_partition())


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="Flatten"):
        tis.RBM(4, 2)(torch.zeros(3, 2, 2))
    with pytest.raises(ValueError, match="255"):
        tis.RBM(4, 2).log_partition(torch.full((3, 4), 255))
    with pytest.raises(ValueError, match="too many"):
        tis.RBM(40, 40).exact_log_partition()
