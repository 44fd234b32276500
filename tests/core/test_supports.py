import math

import numpy as np
import pytest
import torch
from torch import distributions as d
from torch.distributions import constraints

import torchis as tis
from torchis.core.supports import confine, is_discrete, support_moves, support_of
from torchis.targets.coordinates import Coordinates


def mixture(components):
    return d.MixtureSameFamily(d.Categorical(torch.ones(2)), components)


def two_intervals():
    return mixture(d.Uniform(torch.tensor([-2.0, 1.0]), torch.tensor([-1.0, 3.0])))


MIXTURES = [
    two_intervals,
    lambda: d.Independent(two_intervals().expand([3]), 1),
    lambda: mixture(d.Independent(d.Pareto(torch.tensor([[1.0, 5.0], [5.0, 1.0]]), 3.0), 1)),
    lambda: mixture(d.Binomial(torch.tensor([2.0, 9.0]), 0.5)),
    lambda: mixture(d.Independent(d.Gamma(torch.ones(2, 3), 1.0), 1)),
]


@pytest.mark.parametrize("make", MIXTURES)
def test_a_mixture_has_its_own_draws_in_its_support(make):
    distribution = make()
    x = distribution.sample([200])
    assert torch.equal(confine(x, support_of(distribution), len(distribution.event_shape))[0], x)


def test_what_else_a_mixture_declares_is_kept():
    intervals, _, _, binomials, gammas = (make() for make in MIXTURES)
    assert is_discrete(binomials) and not is_discrete(intervals)
    assert support_moves(intervals) and not support_moves(gammas)
    assert support_of(gammas).check(torch.tensor([[1.0, 1.0, 1.0], [1.0, -1.0, 1.0]])).tolist() == [True, False]


@pytest.mark.parametrize("validate", [True, False])
def test_a_mixture_as_its_own_proposal_has_equal_weights(validate):
    d.Distribution.set_default_validate_args(validate)
    paretos = mixture(d.Pareto(torch.tensor([1.0, 5.0]), 3.0))
    assert tis.importance_sample(paretos, paretos, 100).weights.log.abs().max() < 1e-5
    transition, emission = (lambda z, t: paretos), (lambda z, t: d.Normal(0 * z, 1.0))
    run = tis.particle_filter(paretos, transition, emission, torch.zeros(1), proposal=lambda z, x, t: paretos)
    assert run.log_evidence.value == pytest.approx(-math.log(math.tau) / 2)


def test_a_mixture_of_intervals_can_be_fitted_and_tilted():
    adapted = tis.adaptive_importance_sample(two_intervals(), d.Normal(0.0, 2.0), 2000).log_evidence
    assert adapted.value.abs() < 4.5 * adapted.stderr
    tail = tis.tail_probability(lambda x: x, two_intervals(), 2.99, budget=20_000)
    assert (tail.value - 0.0025).abs() < 4.5 * tail.stderr


SAMPLERS = {
    "adaptive": lambda target, initial: tis.adaptive_importance_sample(target, initial, 4000),
    "ais": lambda target, initial: tis.ais(target, initial, steps=20, chains=4000),
    "smc": lambda target, initial: tis.smc(target, initial, particles=4000),
    "evidence": lambda target, initial: tis.evidence(target, initial, stderr=0.01),
}


@pytest.mark.parametrize("sample", SAMPLERS.values(), ids=SAMPLERS)
def test_mass_nearer_an_edge_than_the_dtype_can_tell_is_an_alarm(sample):
    def run(concentration):
        return sample(d.Beta(1.0, concentration), d.Uniform(0.0, 1.0)).report

    assert {"round_off", "lost_draws"} & {finding.code for finding in run(0.1).findings}  # a fifth is within 1e-7 of 1
    assert not {"round_off", "lost_draws"} & {finding.code for finding in run(2.0).findings}


@pytest.mark.parametrize("target", [d.Gamma(0.05, 1.0), d.Dirichlet(torch.ones(20)), d.LKJCholesky(4, 0.5)], ids=str)
def test_draws_that_round_onto_an_edge_do_not_stop_an_adaptation(target):
    estimate = tis.adaptive_importance_sample(target, target, 2000).log_evidence
    assert estimate.value.abs() < 4.5 * estimate.stderr + 0.03  # the share that is lost


@pytest.mark.parametrize(
    "shape, support, dim",
    [
        ((), None, 1),
        ((2, 3), constraints.positive, 6),
        ((2, 3), constraints.simplex, 4),
        ((3, 3), constraints.corr_cholesky, 3),
    ],
)
def test_a_chart_goes_there_and_back_with_the_jacobian_of_autograd(shape, support, dim):
    coordinates, position = Coordinates(torch.Size(shape), support), torch.randn(5, dim, dtype=torch.float64)
    samples, log_jacobian = coordinates.to_samples(position)
    assert samples.shape == (5, *shape)
    torch.testing.assert_close(coordinates.to_position(samples), position)

    def free_entries(u):  # the others follow from these
        x = coordinates.to_samples(u)[0]
        if support is constraints.corr_cholesky:
            return x[tuple(torch.tril_indices(3, 3, -1))]
        return (x[..., :-1] if support is constraints.simplex else x).flatten()

    expected = [torch.autograd.functional.jacobian(free_entries, u).logdet() for u in position]
    np.testing.assert_allclose(log_jacobian, expected, atol=1e-9)


@pytest.mark.parametrize(
    "call",
    [
        lambda support: tis.importance_sample(torch.neg, d.Normal(0.0, 1.0), 10, support=support),
        lambda support: tis.ais(torch.neg, d.Normal(0.0, 1.0), support=support),
        lambda support: tis.proposals.fit_gaussian(torch.rand(10), support=support),
    ],
)
def test_every_support_is_checked_alike(call):
    with pytest.raises(TypeError, match="support must be a torch constraint"):
        call((0, math.inf))
    with pytest.raises(ValueError, match="Independent"):
        call(constraints.simplex)


MIXED = [constraints.real, constraints.positive]
FREE = d.Independent(d.Normal(torch.zeros(2), 1.5), 1)
SAMPLERS = {
    "plain": lambda target, support: tis.importance_sample(target, FREE, 4000, support=support),
    "constrained": lambda target, support: tis.importance_sample(target, tis.proposals.constrain(FREE, support), 4000),
    "adaptive": lambda target, support: tis.adaptive_importance_sample(target, FREE, 4000, support=support),
    "em": lambda target, support: tis.adaptive_importance_sample(target, FREE, 4000, support=support, method="em"),
    "ais": lambda target, support: tis.ais(target, FREE, steps=20, support=support),
    "evidence": lambda target, support: tis.evidence(target, FREE, support=support),
}


@pytest.mark.parametrize("support", [constraints.cat(MIXED, -1, [1, 1]), constraints.stack(MIXED, -1)])
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_support_with_one_constraint_for_each_coordinate(sampler, support):
    def target(x):
        return d.Normal(0.0, 1.0).log_prob(x[..., 0]) + d.Gamma(3.0, 3.0).log_prob(x[..., 1])

    estimate = SAMPLERS[sampler](target, support).log_evidence
    assert estimate.value.abs() < 4.5 * estimate.stderr < 0.5
