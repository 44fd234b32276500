import math
import random

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, autoguide
from pyro.infer.reparam import LocScaleReparam
from scipy import integrate, special, stats

import torchis as tis

pytestmark = pytest.mark.filterwarnings("error:the model could not be vectorised")
ONE = torch.tensor(1.0)


def exact(x):
    return float((-1.265512 - torch.as_tensor(x) ** 2 / 4).sum())


def close(estimate, truth):
    assert estimate.stderr < 0.1
    assert abs(estimate.value - truth) < 4.5 * estimate.stderr + 1e-4, (estimate, truth)


def plated(x, mask=None, subsample=None):
    with pyro.plate("data", len(x), subsample_size=subsample) as i, poutine.mask(mask=True if mask is None else mask):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("x", dist.Normal(z, 1.0), obs=x[i])


def posterior(x, mask=None):
    with pyro.plate("data", len(x)), poutine.mask(mask=True if mask is None else mask):
        pyro.sample("z", dist.Normal(x.nan_to_num() / 2, 0.5**0.5))


@pytest.mark.parametrize("n", [1, 3, 4])
def test_the_draw_axis_never_meets_a_plate(n):
    s = tis.pyro.importance_sample(plated, posterior, n, args=(torch.arange(3.0),))
    torch.testing.assert_close(s.weights.log, torch.full((n,), -5.046536))
    assert s.samples["z"].shape == (n, 3)


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("shifted", [True, False])
def test_a_guide_wider_than_the_support(validate, shifted):
    def model():
        prior = dist.Exponential(1.0)
        if shifted:  # this wrapper declares the whole line as its support
            prior = dist.TransformedDistribution(prior, [dist.transforms.AffineTransform(0.0, 1.0)])
        z = pyro.sample("z", prior)
        pyro.sample("x", dist.Normal(z.sqrt() ** 2, 1.0), obs=0 * ONE)

    with pyro.validation_enabled(validate):
        s = tis.pyro.importance_sample(model, lambda: pyro.sample("z", dist.Normal(0.0, 1.0)), 40_000)
    close(s.log_evidence, -1.341022)
    close(s.expectation(lambda sites: sites["z"]), 0.525135)
    assert torch.equal(s.weights.log.isneginf(), s.samples["z"] < 0)


def test_indexing_and_products_keep_their_meaning():
    design, group = torch.randn(4, 4) / 2, torch.tensor([0, 1, 1, 3])
    y = torch.randn(4)

    def model():
        w = pyro.sample("w", dist.Normal(0.0, 1.0).expand([4]).to_event(1))
        pyro.sample("y", dist.Normal(design @ w + w[group] - w.mean(), 2.0).to_event(1), obs=y)

    matrix = design + torch.eye(4)[group] - 0.25
    truth = dist.MultivariateNormal(torch.zeros(4), matrix @ matrix.T + 4 * torch.eye(4)).log_prob(y)
    close(tis.pyro.importance_sample(model, None, 20_000).log_evidence, truth)
    few = tis.pyro.importance_sample(model, None, 4)
    torch.testing.assert_close(few.weights.log, dist.Normal(few.samples["w"] @ matrix.T, 2.0).log_prob(y).sum(1))


FAMILIES = {
    "normal": lambda a: dist.Normal(a, a),
    "log-normal": lambda a: dist.LogNormal(0 * a, a / 4),
    "exponential": dist.Exponential,
    "gamma": lambda a: dist.Gamma(a, 2.0),
    "beta": lambda a: dist.Beta(a, 4.0),
    "dirichlet": lambda a: dist.Dirichlet(torch.stack([a, 0 * a + 1], -1)),
    "student": lambda a: dist.StudentT(10 * a, a, 1.0),
    "laplace": lambda a: dist.Laplace(a, 1.0),
    "uniform": lambda a: dist.Uniform(0.0, a),
    "bernoulli": lambda a: dist.Bernoulli(logits=a),
    "binomial": lambda a: dist.Binomial(7, logits=a - 2),
    "poisson": dist.Poisson,
    "multivariate": lambda a: dist.MultivariateNormal(torch.stack([a, a], -1), a[..., None, None] * torch.eye(2)),
    "von mises": lambda a: dist.VonMises(0 * a, a),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_draw_gets_its_own_noise_and_parameters(family):
    def model():
        pyro.sample("z", FAMILIES[family](1 + 2 * pyro.sample("k", dist.Bernoulli(0.5))))

    s = tis.pyro.importance_sample(model, None, 6000)
    assert (s.weights.log == 0).all()
    for k in (0, 1):
        ours = s.samples["z"][s.samples["k"] == k]
        theirs = FAMILIES[family](ONE + 2 * k).sample((3000,))
        assert stats.ks_2samp(ours.reshape(len(ours), -1)[:, 0], theirs.reshape(3000, -1)[:, 0]).pvalue > 1e-5


def test_constrained_and_discrete_sites():
    def model():
        weights = pyro.sample("weights", dist.Dirichlet(torch.tensor([1.0, 3.0])))
        k = pyro.sample("k", dist.Categorical(weights), infer={"enumerate": "parallel"})
        pyro.sample("x", dist.Normal(torch.tensor([0.0, 2.0])[k], 1.0), obs=0 * ONE)
        pyro.sample("counts", dist.Multinomial(3, torch.ones(2)), obs=torch.tensor([1.0, 2.0]))

    def guide():
        pyro.sample("k", dist.Categorical(torch.ones(2)))

    s = tis.pyro.importance_sample(model, guide, 20_000)
    close(s.log_evidence, math.log(0.25 * stats.norm.pdf(0) + 0.75 * stats.norm.pdf(2)) + math.log(3 / 8))
    assert s.samples["k"].dtype == torch.long
    assert "narrow_support" not in [f.code for f in s.report.findings]


def test_masks_factors_and_scaled_likelihoods():
    x, mask = torch.tensor([1.0, math.nan, 2.0]), torch.tensor([True, False, True])
    s = tis.pyro.importance_sample(plated, posterior, 5, args=(x, mask))
    torch.testing.assert_close(s.weights.log, torch.full((5,), exact([1.0, 2.0])))

    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.deterministic("twice", 2 * z)
        with pyro.plate("copies", 3):
            pyro.factor("bonus", ONE)
        pyro.factor("positive", torch.where(z > 0, 0.0, -math.inf))
        with poutine.scale(scale=2.0):
            pyro.sample("x", dist.Normal(z, 1.0).expand([3]).mask(mask & (x < 2)).to_event(1), obs=x)

    truth = 3 + math.log(integrate.quad(lambda z: stats.norm.pdf(z) * stats.norm.pdf(1 - z) ** 2, 0, 20)[0])
    s = tis.pyro.importance_sample(model, None, 20_000)
    close(s.log_evidence, truth)
    assert list(s.samples) == ["z"]


def test_entries_that_only_the_model_masks_keep_a_proper_prior():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 2):
            pyro.sample("x", dist.Normal(z, 1.0), obs=torch.ones(2), obs_mask=torch.tensor([True, False]))

    guide = autoguide.AutoNormal(model, init_scale=1.6)
    close(tis.pyro.importance_sample(model, guide, 40_000).log_evidence, exact(1.0))


@pytest.mark.parametrize("covered", [True, False])
def test_a_flat_prior(covered):
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 2.0).mask(False))
        pyro.factor("energy", -(z**2) / 2)

    guide = (lambda: pyro.sample("z", dist.Normal(0.0, 1.5))) if covered else None
    close(tis.pyro.importance_sample(model, guide, 20_000).log_evidence, math.log(2 * math.pi) / 2)


def conjugate():
    rate = pyro.sample("rate", dist.Gamma(6.0, 6.0))
    shares = pyro.sample("shares", dist.Dirichlet(torch.full((3,), 5.0)))
    pyro.sample("count", dist.Poisson(rate), obs=ONE)
    pyro.sample("pick", dist.Categorical(shares), obs=torch.tensor(0))
    plated(torch.tensor([0.5, -0.5]))


def in_parts(model, **options):
    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoNormal(poutine.block(model, expose=["rate"]), **options))
    guide.append(autoguide.AutoDiagonalNormal(poutine.block(model, expose=["shares"]), **options))
    return guide


@pytest.mark.parametrize(
    "kind",
    [
        autoguide.AutoNormal,
        autoguide.AutoMultivariateNormal,
        autoguide.AutoLowRankMultivariateNormal,
        autoguide.AutoNormalMessenger,
        in_parts,
    ],
)
def test_autoguides_that_have_never_run(kind):
    guide = kind(conjugate, init_loc_fn=autoguide.init_to_mean, init_scale=0.9)
    s = tis.pyro.importance_sample(conjugate, guide, 30_000)
    close(s.log_evidence, stats.nbinom.logpmf(1, 6, 6 / 7) + math.log(1 / 3) + exact([0.5, -0.5]))
    assert {name: v.shape[1:] for name, v in s.samples.items()} == {"rate": (), "shares": (3,), "z": (2,)}
    assert not any(v.requires_grad for v in s.samples.values())
    pyro.infer.SVI(conjugate, guide, pyro.optim.Adam({}), pyro.infer.Trace_ELBO()).step()  # it still trains


def test_a_reparameterised_model_and_a_guide_with_a_site_of_its_own():
    @poutine.reparam(config={"z": LocScaleReparam(0.0)})
    def model():
        pyro.sample("x", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=ONE)

    def guide():
        centre = pyro.sample("centre", dist.Normal(0.5, 0.2))
        pyro.sample("z_decentered", dist.Normal(centre, 1.0))

    s = tis.pyro.importance_sample(model, guide, 20_000)
    close(s.log_evidence, exact(1.0))
    assert [f.code for f in s.report.findings] == ["unused_guide_site"]


def test_an_operation_that_vmap_lacks_runs_in_an_outer_plate():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 2):
            pyro.sample("y", dist.OrderedLogistic(z, torch.tensor([0.0, 1.0])), obs=torch.tensor([0, 2]))

    s = tis.pyro.importance_sample(model, None, 2)
    z = s.samples["z"]
    torch.testing.assert_close(s.weights.log, ((-z).sigmoid() * (z - 1).sigmoid()).log())


def branching():
    if pyro.sample("k", dist.Bernoulli(0.5)):
        pyro.sample("x", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=ONE)
    else:
        pyro.sample("x", dist.Normal(0.0, 1.0), obs=ONE)


def mixing_draws():  # vmap fails, and in an outer plate the sum would run over the draws
    z = pyro.sample("z", dist.Normal(0.0, 1.0))
    assert z.isfinite().all()
    pyro.sample("x", dist.Normal(z.sum(), 1.0), obs=ONE)


def hidden_noise():
    noise = random.Random(random.random()).gauss(0, 1)
    pyro.sample("x", dist.Normal(pyro.sample("z", dist.Normal(noise * 0.8, 0.6)), 1.0), obs=ONE)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (branching, special.logsumexp([exact(1.0), stats.norm.logpdf(1)], b=0.5)),
        (mixing_draws, exact(1.0)),
        (hidden_noise, exact(1.0)),
    ],
)
def test_what_cannot_be_vectorised_is_looped_with_a_notice(model, truth):
    random.seed(torch.initial_seed())
    with pytest.warns(UserWarning, match="loop"):
        s = tis.pyro.importance_sample(model, None, 500)
    close(s.log_evidence, truth)
    assert "looped" in [f.code for f in s.report.findings]
    if model is branching:
        assert torch.equal(s.samples["z"].isnan(), s.samples["k"] == 0)


def test_sites_whose_shape_varies_are_padded():
    def model():
        count = 1 + int(pyro.sample("k", dist.Bernoulli(0.5)))
        pyro.sample("z", dist.Normal(0.0, 1.0).expand([count]).to_event(1))

    with pytest.warns(UserWarning, match="Python number"):
        s = tis.pyro.importance_sample(model, None, 250)
    assert torch.equal(s.samples["z"].isfinite().sum(1), 1 + s.samples["k"].long())


def test_a_guide_narrower_than_the_posterior_is_flagged():
    def guide(x):
        with pyro.plate("data", 1):
            pyro.sample("z", dist.HalfNormal(1.0))

    report = tis.pyro.importance_sample(plated, guide, 2000, args=(torch.ones(1),)).report
    assert not report.reliable
    assert "narrow_support" in [f.code for f in report.findings]

    def bounded():  # the data rule out a limit below 1, so this guide is the exact posterior
        pyro.sample("x", dist.Uniform(0.0, pyro.sample("limit", dist.Pareto(0.5, 1.0))), obs=ONE)

    with pyro.validation_enabled(False):
        s = tis.pyro.importance_sample(bounded, lambda: pyro.sample("limit", dist.Pareto(1.0, 2.0)), 2000)
    assert s.report.reliable


def test_refusals_give_the_reason():
    x = torch.ones(10)

    def refused(match, model, guide=None, args=(x,), error=ValueError):
        with pytest.raises(error, match=match):
            tis.pyro.importance_sample(model, guide, 50, args=args)

    refused("subsamples 2 of 10", plated, args=(x, None, 2))
    refused("poutine.scale", poutine.scale(plated, 0.1))
    refused("point masses", plated, autoguide.AutoDelta(plated))
    refused("point masses", plated, autoguide.AutoLaplaceApproximation(plated))
    refused("same plates", plated, lambda x: pyro.sample("z", dist.Normal(0.0, 1.0)))
    refused("discrete in the guide", plated, lambda x: pyro.sample("z", dist.Bernoulli(x / 2).to_event(1)))
    refused("proper prior", lambda x: pyro.sample("z", dist.ImproperUniform(dist.constraints.real, (), ())))
    refused(r"args=\(data,\)", plated, args=x, error=TypeError)
    with pyro.validation_enabled(False):
        refused("50 NaN.*site 'x'", plated, args=(x * math.nan,))


def test_seeds_chunks_and_modes():
    x, state = torch.ones(2, dtype=torch.float64), torch.get_rng_state()
    first = tis.pyro.importance_sample(plated, None, 5000, kwargs={"x": x}, chunk_size=999, seed=3)
    with torch.inference_mode(), torch.autocast("cpu"):
        again = tis.pyro.importance_sample(plated, None, 5000, args=(x,), chunk_size=999, seed=3)
    assert torch.equal(first.weights.log, again.weights.log)
    assert first.weights.log.dtype == torch.float64
    assert torch.equal(state, torch.get_rng_state())
    assert torch.distributions.Distribution._validate_args
    close(first.log_evidence, exact(x))


@pytest.mark.parametrize("parallel", [True, False])
def test_samples_go_to_predictive_and_arviz(parallel):
    import arviz

    def model(y=None):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 1):
            pyro.sample("y", dist.Normal(z, 0.5), obs=y)

    draws = tis.pyro.importance_sample(model, None, 20_000, args=(2 * torch.ones(1),)).resample(300).samples
    predicted = Predictive(model, draws, parallel=parallel)()["y"]
    assert predicted.shape == (300, 1)
    assert abs(predicted.mean() - 1.6) < 4.5 * math.sqrt(0.45 / 300)
    data = arviz.from_dict(posterior={name: value[None].numpy() for name, value in draws.items()})
    assert data.posterior["z"].shape == (1, 300)


def two_intervals():
    parts = dist.Uniform(torch.tensor([-2.0, 1.0]), torch.tensor([-1.0, 3.0]))
    return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts)


def test_a_prior_that_mixes_disjoint_supports():
    def model():
        pyro.sample("x", dist.Normal(pyro.sample("z", two_intervals()), 1.0), obs=torch.tensor(2.0))

    low, high, start, end = dist.Normal(2.0, 1.0).cdf(torch.tensor([-2.0, -1.0, 1.0, 3.0]))
    truth = ((high - low) / 2 + (end - start) / 4).log()
    estimate = tis.pyro.importance_sample(model, lambda: pyro.sample("z", dist.Normal(0.0, 3.0)), 5000).log_evidence
    assert (estimate.value - truth).abs() < 4.5 * estimate.stderr


def test_a_guide_that_mixes_disjoint_supports_is_too_narrow():
    s = tis.pyro.importance_sample(
        lambda: pyro.sample("z", dist.Normal(0.0, 1.0)), lambda: pyro.sample("z", two_intervals()), 100
    )
    assert "narrow_support" in [finding.code for finding in s.report.findings]


def test_a_run_of_many_chunks_hands_freed_memory_back(monkeypatch):
    calls = []
    monkeypatch.setattr("torchis.pyro.runner.release_freed_memory", lambda: calls.append(None))
    tis.pyro.importance_sample(lambda: pyro.sample("z", dist.Normal(0.0, 1.0)), None, 400, chunk_size=10)
    assert len(calls) >= 5
