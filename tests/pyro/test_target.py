import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.ops.indexing import Vindex

import torchis as tis
from torchis.pyro.target import ModelTarget

DATA = torch.tensor([[-1.0, 0.5, 2.0], [0.3, 1.5, -0.7]])
LOCS = torch.tensor([-1.0, 1.5])
MOVES = torch.tensor([[0.8, 0.2], [0.35, 0.65]])


def codes(target):
    return [finding.code for finding in target.findings()]


PRIORS = {
    "gamma": lambda: dist.Gamma(3.0, 2.0),
    "beta": lambda: dist.Beta(2.0, 3.0),
    "simplex": lambda: dist.Dirichlet(torch.tensor([2.0, 3.0, 4.0])),
    "correlation": lambda: dist.LKJCholesky(3, 2.0),
    "angle": lambda: dist.VonMises(1.0, 2.0),
    "count": lambda: dist.Poisson(3.0),
    "bits": lambda: dist.Bernoulli(torch.tensor([0.3, 0.6])).to_event(1),
    "moving bound": lambda: dist.Uniform(0.0, pyro.sample("bound", dist.Gamma(3.0, 2.0))),
    "moving total": lambda: dist.Binomial(1 + pyro.sample("total", dist.Poisson(2.0)), 0.4),
    "mixture": lambda: dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2)), dist.Uniform(torch.tensor([-2.0, 1.0]), torch.tensor([0.0, 2.0]))
    ),
}


@pytest.mark.parametrize("name", PRIORS)
def test_the_unconstrained_prior_is_normalised_and_is_what_is_drawn(name):
    target = ModelTarget(lambda: pyro.sample("z", PRIORS[name]()))
    wide = dist.StudentT(3.0, torch.zeros(target.dimension), 1.5).to_event(1)
    s = tis.importance_sample(target.prior, wide, 30_000)
    assert abs(s.log_evidence.value) < 4.5 * s.log_evidence.stderr < 0.25
    moments, draws = s.expectation(torch.tanh), target.prior.sample((10_000,)).tanh()
    assert ((moments.value - draws.mean(0)).abs() < 4.5 * (moments.stderr**2 + draws.var(0) / 1e4).sqrt()).all()


def mixture():
    shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 3):
        k = pyro.sample("k", dist.Categorical(MOVES[1]))
        pyro.sample("x", dist.Normal(LOCS[k] + shift, 1.0), obs=DATA[0])


def nested():
    top = pyro.sample("top", dist.Bernoulli(0.3))
    shift = pyro.sample("shift", dist.Normal(top, 1.0))
    with pyro.plate("columns", 2, dim=-1):
        column = pyro.sample("column", dist.Bernoulli(0.2 + 0.5 * top))
        with pyro.plate("rows", 2, dim=-2), poutine.mask(mask=DATA[:, :2] < 1):
            cell = pyro.sample("cell", dist.Bernoulli(0.1 + 0.6 * column))
            pyro.sample("x", dist.Normal(cell + column + shift, 1.0), obs=DATA[:, :2])


def chain():
    shift, state = pyro.sample("shift", dist.Normal(0.0, 1.0)), torch.tensor(0)
    for t in pyro.markov(range(5)):
        state = pyro.sample(f"state{t}", dist.Categorical(Vindex(MOVES)[state, :]))
        pyro.sample(f"x{t}", dist.Normal(LOCS[state] + shift, 1.0), obs=DATA.flatten()[t])


def by_brute_force(model, shift):
    """The log joint density of every combination of the binary sites, by Pyro's own scoring."""
    example = poutine.trace(model).get_trace().iter_stochastic_nodes()
    sites = {name: site["value"] for name, site in example if isinstance(site["fn"], dist.Bernoulli | dist.Categorical)}
    sizes = [value.numel() for value in sites.values()]
    combinations, totals = torch.tensor(list(itertools.product([0, 1], repeat=sum(sizes)))), []
    for bits in combinations:
        values = {n: b.reshape(v.shape).to(v) for (n, v), b in zip(sites.items(), bits.split(sizes), strict=True)}
        trace = poutine.trace(poutine.condition(model, {**values, "shift": shift})).get_trace()
        for name in sites:
            trace.nodes[name]["mask"] = None  # a masked latent entry keeps its prior
        totals.append(trace.log_prob_sum())
    return list(sites), combinations, torch.stack(totals)


@pytest.mark.parametrize("model", [mixture, nested, chain])
def test_enumeration_matches_brute_force_and_draws_from_the_conditional(model):
    target, shift, n = ModelTarget(model), torch.tensor(0.4), 4000
    assert (target.dimension, codes(target)) == (1, [])
    names, combinations, totals = by_brute_force(model, shift)
    torch.testing.assert_close(target(shift.reshape(1, 1))[0], totals.logsumexp(0))
    draws, _ = target.sites(shift.expand(n, 1))
    bits = torch.cat([draws[name].reshape(n, -1).float() for name in names], 1)
    pairs = (combinations.T * totals.softmax(0)) @ combinations.float()
    assert (bits.T @ bits / n - pairs).abs().max() < 4.5 * 0.5 / math.sqrt(n)


def test_the_prior_of_a_site_below_an_enumerated_one_is_the_mixture():
    truth = (0.7 * dist.Normal(0.0, 1.0).log_prob(LOCS).exp() + 0.3 * dist.Normal(1.0, 1.0).log_prob(LOCS).exp()).log()
    torch.testing.assert_close(ModelTarget(nested).prior.log_prob(LOCS[:, None]), truth)


@pytest.mark.parametrize("inside", [True, False])
def test_a_plate_that_is_not_independent_is_not_enumerated(inside):
    def model():
        plate = pyro.plate("data", 3)
        with plate:
            k = pyro.sample("k", dist.Bernoulli(0.5))
        if inside:
            with plate:
                pyro.sample("x", dist.Normal(k + k.roll(1, -1), 1.0), obs=DATA[0])
        else:
            pyro.sample("x", dist.Normal(k.sum(-1, keepdim=True), 1.0), obs=DATA[0, 0])

    target = ModelTarget(model)
    assert (target.dimension, codes(target)) == (3, ["not_enumerated"])


def test_too_many_combinations_are_never_built():
    def model():
        total = sum(pyro.sample(f"k{i}", dist.Bernoulli(0.5)) for i in range(40))
        pyro.sample("x", dist.Normal(total, 1.0), obs=torch.tensor(20.0))

    assert "too many combinations" in ModelTarget(model).findings()[0].cause


def test_overflow_in_a_vague_prior_is_zero_density():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1000.0))
        pyro.sample("precision", dist.Gamma(0.001, 0.001))
        pyro.sample("count", dist.Poisson(z.exp()), obs=torch.tensor(3.0))
        pyro.sample("x", dist.Normal(0.0, z.exp()), obs=torch.tensor(3.0))

    values = ModelTarget(model)(torch.tensor([[500.0, 0], [-500, 0], [0, -200], [0, 200], [0, 0]]))
    assert values[:4].isneginf().all() and values[4].isfinite()


@pytest.mark.parametrize("form", ["entries", "event", "factor"])
def test_chunks_shrink_with_the_data_however_it_is_summed(form):
    y = torch.randn(100_000)

    def model():
        likelihood = dist.Normal(pyro.sample("mean", dist.Normal(0.0, 1.0)).expand(len(y)), 1.0)
        if form == "factor":
            pyro.factor("y", likelihood.log_prob(y).sum())
        else:
            pyro.sample("y", likelihood.to_event(1 if form == "event" else 0), obs=y)

    assert 16 <= ModelTarget(model).chunk_size <= 64
