import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI
from pyro.infer.autoguide import AutoNormal

from torchis.pyro import IWAELoss

pytestmark = pytest.mark.filterwarnings("error:the model or guide")
both_layouts = pytest.mark.parametrize("vectorize", [True, False])


@pytest.fixture(autouse=True)
def _empty_store():
    pyro.clear_param_store()


def log_evidence(x):
    return -1.265512 - x**2 / 4


def model(x, subsample=None):
    with pyro.plate("data", len(x), subsample_size=subsample) as index:
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("x", dist.Normal(z, 1.0), obs=x[index])


def exact_guide(x, subsample=None):
    shift = pyro.param("shift", torch.tensor(0.0))
    with pyro.plate("data", len(x), subsample_size=subsample) as index:
        pyro.sample("z", dist.Normal(x[index] / 2 + shift, 0.5**0.5))


def prior_guide(x, subsample=None):
    with pyro.plate("data", len(x), subsample_size=subsample):
        pyro.sample("z", dist.Normal(0.0, 1.0))


def agree(values, expected):
    return bool(((values.mean(0) - expected).abs() < 4.5 * values.std(0) / len(values) ** 0.5 + 1e-6).all())


def test_subsampling_is_rescaled_outside_the_logarithm():
    loss = IWAELoss(k=20_000)
    values = torch.tensor([loss.loss(model, prior_guide, torch.ones(10), 2) for _ in range(30)])
    assert agree(values, 15.155121)
    assert loss.weights.log.shape == (20_000, 2)


@both_layouts
@pytest.mark.parametrize("k", [1, 3, 4])
def test_the_draw_axis_never_meets_the_plate(k, vectorize):
    loss, x = IWAELoss(k, vectorize_particles=vectorize), torch.tensor([0.0, 1.0, 2.0])
    assert loss.loss_and_grads(model, exact_guide, x) == pytest.approx(5.046536, abs=1e-5)
    torch.testing.assert_close(loss.weights.log, log_evidence(x).expand(k, 3))
    assert abs(pyro.param("shift").grad) < 1e-5  # DReG, at the exact posterior


def test_looped_draws_share_their_subsample():
    loss = IWAELoss(6, vectorize_particles=False)
    loss.loss(model, exact_guide, torch.arange(20.0) / 4, 3)
    assert loss.weights.log.std(0).max() < 1e-4


def test_a_sequential_plate_gives_each_example_its_own_weights():
    def looped_model(x):
        for i in pyro.plate("data", len(x), subsample_size=2):
            pyro.sample(f"x{i}", dist.Normal(pyro.sample(f"z{i}", dist.Normal(0.0, 1.0)), 1.0), obs=x[i])

    def looped_guide(x):
        for i in pyro.plate("data", len(x), subsample_size=2):
            pyro.sample(f"z{i}", dist.Normal(x[i] / 2, 0.5**0.5))

    loss = IWAELoss(5)
    assert loss.loss(looped_model, looped_guide, torch.ones(10)) == pytest.approx(15.15512, abs=1e-4)
    assert loss.weights.log.shape == (5, 2)


@pytest.mark.parametrize("gradient", ["dreg", "plain", "vimco"])
def test_mean_gradients_of_prior_and_guide(gradient):
    theta, mu = torch.zeros(2, 40_000).unbind()
    theta.requires_grad_(), mu.requires_grad_()

    def learned_model():
        with pyro.plate("data", len(mu)):
            pyro.sample("x", dist.Normal(pyro.sample("z", dist.Normal(theta, 1.0)), 1.0), obs=torch.tensor(1.0))

    def guide():
        with pyro.plate("data", len(mu)):
            pyro.sample("z", dist.Normal(mu, 1.0))

    IWAELoss(2, gradient=gradient).loss_and_grads(learned_model, guide)
    assert agree(-mu.grad, 0.385846)
    assert agree(-theta.grad, 0.307077)


@both_layouts
@pytest.mark.parametrize("beta", [1.0, 0.4])
def test_two_layers_match_the_bound_differentiated_by_hand(vectorize, beta):
    n = 40_000
    start = torch.tensor([0.3, 0.8, 0.9, 0.7, 0.2]).expand(n, 5)
    ours, theirs = start.clone().requires_grad_(), start.clone().requires_grad_()

    def chain_model():
        with pyro.plate("data", n):
            with poutine.scale(scale=beta):
                top = pyro.sample("top", dist.Normal(ours[:, 4], 1.0))
                low = pyro.sample("low", dist.Normal(top, 1.0))
            pyro.sample("x", dist.Normal(low, 1.0), obs=torch.tensor(2.0))

    def chain_guide():
        with pyro.plate("data", n), poutine.scale(scale=beta):
            low = pyro.sample("low", dist.Normal(ours[:, 0], ours[:, 1]))
            pyro.sample("top", dist.Normal(ours[:, 2] * low, ours[:, 3]))

    IWAELoss(3, vectorize_particles=vectorize).loss_and_grads(chain_model, chain_guide)
    q_low = dist.Normal(theirs[:, 0], theirs[:, 1])
    low = q_low.rsample([3])
    q_top = dist.Normal(theirs[:, 2] * low, theirs[:, 3])
    top = q_top.rsample()
    ratio = dist.Normal(theirs[:, 4], 1).log_prob(top) + dist.Normal(top, 1).log_prob(low)
    ratio = ratio - q_low.log_prob(low) - q_top.log_prob(top)
    (beta * ratio - (2 - low) ** 2 / 2).logsumexp(0).sum().backward()
    assert agree(ours.grad + theirs.grad, 0)


def test_vimco_on_a_binary_latent():
    logits = torch.zeros(40_000, requires_grad=True)

    def binary_model():
        with pyro.plate("data", len(logits)):
            pyro.sample("z", dist.Bernoulli(0.75))
            pyro.factor("x", torch.tensor(0.4).log())

    def guide():
        with pyro.plate("data", len(logits)):
            pyro.sample("z", dist.Bernoulli(logits=logits))

    IWAELoss(2, gradient="vimco").loss_and_grads(binary_model, guide)
    assert agree(-logits.grad, 0.149653)
    with pytest.raises(ValueError, match="no rsample.*vimco"):
        IWAELoss(2).loss_and_grads(binary_model, guide)
    with pytest.raises(ValueError, match="at least 2"):
        IWAELoss(1, gradient="vimco")


@pytest.mark.parametrize("validate", [True, False])
def test_draws_outside_the_support_weigh_zero(validate):
    def positive_model():
        z = pyro.sample("z", dist.Exponential(1.0))
        pyro.sample("x", dist.Normal(z.sqrt() ** 2, 1.0), obs=torch.tensor(0.0))

    def guide():
        pyro.sample("z", dist.Normal(pyro.param("loc", torch.tensor(0.0)), 1.0))

    with pyro.validation_enabled(validate):
        values = torch.tensor([IWAELoss(20_000).loss_and_grads(positive_model, guide) for _ in range(20)])
    assert agree(values, 1.341022)
    assert pyro.param("loc").grad.isfinite()


def test_an_overall_scale_a_mask_and_a_penalty():
    def penalised(x):
        pyro.factor("penalty", torch.tensor(-2.0))
        with poutine.mask(mask=x < 5):
            model(x)

    x = torch.tensor([0.0, 1.0, 9.0, 2.0])
    guide = poutine.mask(exact_guide, mask=x < 5)
    loss = IWAELoss(4)
    value = loss.loss(poutine.scale(penalised, 0.1), poutine.scale(guide, 0.1), x)
    assert value == pytest.approx(0.7046536, abs=1e-5)
    torch.testing.assert_close(loss.weights.log[0], log_evidence(x) * (x < 5))


def test_a_program_that_does_not_broadcast_is_looped():
    def summing_model():
        z = pyro.sample("z", dist.Normal(torch.zeros(1), 1.0).to_event(1))
        pyro.sample("x", dist.Normal(z.sum(), 1.0), obs=torch.tensor(1.0))

    def guide():
        pyro.sample("z", dist.Normal(torch.tensor([0.5]), 0.5**0.5).to_event(1))

    with pytest.warns(UserWarning, match="in a loop"):
        assert IWAELoss(5).loss(summing_model, guide) == pytest.approx(1.515512, abs=1e-5)


def global_model(x, subsample=None):
    z = pyro.sample("z", dist.LogNormal(0.0, 1.0))
    with pyro.plate("data", len(x), subsample_size=subsample) as index:
        pyro.sample("x", dist.Normal(z.log(), 1.0), obs=x[index])


def test_svi_fits_an_autoguide_to_a_global_latent():
    x, loss = torch.tensor([1.0, 2.0, 0.0]), IWAELoss(8)
    svi = SVI(global_model, AutoNormal(global_model, init_scale=1.0), pyro.optim.Adam({"lr": 0.03}), loss)
    for _ in range(150):
        svi.step(x)
    exact = dist.MultivariateNormal(torch.zeros(3), torch.eye(3) + 1).log_prob(x)
    assert svi.evaluate_loss(x) == pytest.approx(-exact.item(), abs=0.02)
    assert loss._depth == 1  # vectorised


def test_what_would_be_wrong_is_refused():
    x = torch.ones(10)
    with pytest.raises(ValueError, match="'data' is subsampled, but site 'z' is outside"):
        IWAELoss(4).loss(global_model, lambda *_: pyro.sample("z", dist.LogNormal(0.0, 1.0)), x, 2)
    with pytest.raises(ValueError, match="'z' is not in the guide"):
        IWAELoss(4).loss(model, lambda x: None, x)
    with pytest.raises(ValueError, match="to_event"):
        IWAELoss(4).loss(model, lambda x: pyro.sample("z", dist.Normal(x, 1.0)), x)
    with pytest.raises(ValueError, match=r"draws \['extra'\]"):
        IWAELoss(4).loss(model, lambda x: (prior_guide(x), pyro.sample("extra", dist.Normal(0.0, 1.0))), x)
    with pyro.validation_enabled(False), pytest.raises(ValueError, match="NaN"):
        IWAELoss(4).loss(model, prior_guide, x * math.nan)
