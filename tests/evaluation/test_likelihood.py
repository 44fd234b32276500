import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.distributions import Distribution, Normal

import torchis as tis
from experiments.studies import reference_vae
from tests.evaluation import cases
from torchis.evaluation import effort, fitted
from torchis.evaluation.chains import Settings


def assert_close_to(result, exact, *, rmse=0.12, slack=0.01):
    estimate = result.log_evidence
    error = estimate.value - exact
    assert error.square().mean().sqrt() < rmse * (1 + 2 / len(error) ** 0.5)
    assert (error.abs() < 4 * estimate.stderr + slack).float().mean() >= 0.9
    assert error.mean().abs() < 4 * estimate.stderr.norm() / len(error) + slack


def conjugate(encoder=None):
    """z ~ N(0, 1) and x | z ~ N(z, 1)."""
    return tis.VAE(encoder, lambda z: cases.normal(z, 1.0), cases.standard(1))


def conjugate_evidence(x):
    return Normal(0.0, math.sqrt(2)).log_prob(x[:, 0])


@pytest.mark.parametrize("name", cases.CASES)
def test_the_default_matches_exact_answers(name):
    model, x, exact = cases.CASES[name]()
    result = tis.marginal_likelihood(model, x)
    assert_close_to(result, exact)
    assert result.log_evidence.value.dtype == x.dtype
    assert result.report.reliable.float().mean() >= 0.8


def test_the_reference_model(shared):
    model, x, exact = reference_vae.load(shared)
    result = tis.marginal_likelihood(model, x)
    error = result.log_evidence.value - exact
    lower, upper = result.log_evidence.interval(0.95)
    assert error.square().mean().sqrt() <= 0.07
    assert error.mean().abs() <= 0.025
    assert ((lower < exact) & (exact < upper)).sum() >= 88  # three standard deviations below 95


def test_intervals_cover():
    model, x, exact = cases.linear_gaussian(n=400, d=3)
    lower, upper = tis.marginal_likelihood(model, x).log_evidence.interval(0.95)
    assert 0.91 < ((lower < exact) & (exact < upper)).float().mean() < 0.995


@pytest.mark.parametrize("case", [cases.unlike_modes, cases.banana])
def test_the_shortest_run_is_unbiased_for_the_likelihood_itself(case):
    model, x, exact = case(n=1)
    ratio = (tis.marginal_likelihood(model, x.expand(400, -1), steps=2, chains=4).log_evidence.value - exact).exp()
    assert (ratio.mean() - 1).abs() < 4.5 * ratio.std() / 20


def test_a_smaller_stderr_is_reached():
    model, x, exact = cases.banana(n=5)
    result = tis.marginal_likelihood(model, x, stderr=0.015)
    assert result.log_evidence.stderr.median() < 0.025
    assert_close_to(result, exact, rmse=0.04)


@pytest.mark.parametrize(("difficulty", "error"), [(1.0, 0.04), (5.0, None), (50.0, 0.09)])
def test_the_default_spends_its_budget_between_two_errors(difficulty, error):
    settings = Settings(chains=32, steps=None, stderr=0.08, budgeted=True)
    steps = effort._lengths(torch.full([4], difficulty), torch.ones(4), settings, affordable=160)
    assert steps.tolist() == [40 if error is None else math.ceil(difficulty / (32 * error**2))] * 4


def test_the_customary_protocol():
    model, x, exact = cases.linear_gaussian(n=10, d=3, noise=0.5)
    assert_close_to(tis.marginal_likelihood(model, x, method="prior", steps=150), exact, rmse=0.2)


def test_a_run_that_is_too_short_is_not_called_reliable():
    model, x, exact = cases.linear_gaussian(n=10)
    result = tis.marginal_likelihood(model, x, method="prior", steps=3)
    assert (result.log_evidence.value < exact - 2).all()
    assert not result.report.reliable.any()
    assert "starts_disagree" in {finding.code for finding in result.report.findings}


@settings(max_examples=15)
@given(k=st.integers(1, 60), examples=st.integers(1, 12), chunk_size=st.integers(1, 50))
def test_the_bound_is_exact_under_the_posterior_however_it_is_chunked(k, examples, chunk_size):
    x = torch.linspace(-2, 3, examples)[:, None]
    model = conjugate(lambda x: cases.normal(x / 2, math.sqrt(0.5)))
    result = tis.marginal_likelihood(model, x, method="iwae", k=k, chunk_size=chunk_size)
    torch.testing.assert_close(result.log_evidence.value, conjugate_evidence(x))
    assert result.report.reliable.shape == (examples,)


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("options", [{}, {"method": "iwae", "k": 20_000}, {"method": "prior", "steps": 50}])
def test_a_proposal_wider_than_the_prior(options, validate, monkeypatch):
    monkeypatch.setattr(Distribution, "_validate_args", validate)
    model, x, _ = cases.positive_latent(n=1)
    estimate = tis.marginal_likelihood(model, x, **options).log_evidence
    assert (estimate.value + 1.341022).abs() < 4 * estimate.stderr + 0.01
    assert Distribution._validate_args == validate


def test_the_model_never_sees_more_than_a_chunk():
    rows = []

    def decoder(z):
        rows.append(len(z))
        return cases.normal(z.square(), 0.3)

    model, x = tis.VAE(None, decoder, cases.standard(1)), torch.linspace(0, 3, 12)[:, None]
    assert_close_to(tis.marginal_likelihood(model, x, chunk_size=40, chains=16), cases.quadrature(model, x))
    assert max(rows[:-1]) <= 40  # the last call is the quadrature's


def test_a_class_that_answers_only_the_two_questions():
    class Own(nn.Module):
        def forward(self, x, z=None):
            if z is None:
                return Normal(torch.zeros(len(x)), 1.0)  # a scalar latent
            return Normal(0.0, 1.0).log_prob(z) + Normal(z, 1.0).log_prob(x[:, 0])

    x = torch.tensor([[0.0], [1.0], [5.0]])
    assert_close_to(tis.marginal_likelihood(Own(), x), conjugate_evidence(x))
    with pytest.raises(TypeError, match="latent_prior"):
        tis.marginal_likelihood(Own(), x, method="prior")


def test_latents_and_data_with_several_axes():
    def image(loc):
        return torch.distributions.Independent(Normal(loc, 1.0), 3)

    x = torch.randn(4, 2, 3, 3)
    result = tis.marginal_likelihood(tis.VAE(None, image, image(torch.zeros(2, 3, 3))), x)
    assert_close_to(result, Normal(0.0, math.sqrt(2)).log_prob(x).sum((1, 2, 3)))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_it_works_in_any_mode_and_leaves_no_trace(mode):
    model = tis.VAE.mlp(6, latent=2, hidden=(8,))
    model.decoder.eval()
    x = torch.rand(3, 6).bernoulli()
    plain, state = tis.marginal_likelihood(model, x, seed=1), torch.get_rng_state()
    with mode():
        inside = tis.marginal_likelihood(model, x.clone(), seed=1)
    assert torch.equal(inside.log_evidence.value, plain.log_evidence.value)
    assert torch.equal(torch.get_rng_state(), state)
    assert model.training and not model.decoder.training
    assert all(p.grad is None and p.requires_grad for p in model.parameters())


def test_dropout_is_off_while_it_runs():
    class Decoder(nn.Dropout):
        def forward(self, z):
            return cases.normal(super().forward(z), 1.0)

    x = torch.tensor([[3.0], [-4.0]])
    assert_close_to(tis.marginal_likelihood(tis.VAE(None, Decoder(), cases.standard(1)), x), conjugate_evidence(x))


def test_the_mean_has_the_error_of_a_sample_of_examples():
    x = torch.randn(30, 1)
    mean, exact = tis.marginal_likelihood(conjugate(), x).mean, conjugate_evidence(x)
    assert mean.value.item() == pytest.approx(exact.mean().item(), abs=0.02)
    assert mean.stderr.item() == pytest.approx(exact.std().item() / math.sqrt(30), rel=0.1)


def test_it_logs_along_the_path(tmp_path):
    with tis.TensorBoardLogger(tmp_path) as logger:
        tis.marginal_likelihood(conjugate(), torch.randn(20, 1), steps=10, chunk_size=64, logger=logger)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [event.step for event in events.Scalars("ais/acceptance")] == list(range(1, 11))
    assert len(events.Scalars("ais/ess")) == 10


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (torch.full((2, 6), 0.5), {}, "binarise"),
        (torch.full((2, 6), 255.0), {}, "outside the likelihood's support"),
        (torch.full((2, 6), math.nan), {}, "12 NaN"),
        (torch.zeros(0, 6), {}, "at least one example"),
        (torch.zeros(2, 5), {}, "shape"),
        (torch.zeros(2, 6), {"method": "smc"}, "method must be one of"),
        (torch.zeros(2, 6), {"k": 10}, "k is for"),
        (torch.zeros(2, 6), {"method": "iwae", "steps": 10}, "takes k"),
        (torch.zeros(2, 6), {"stderr": 0.0}, "stderr must be"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(ValueError, match=message):
        tis.marginal_likelihood(tis.VAE.mlp(6, latent=2, hidden=(8,)), x, **options)


@pytest.mark.parametrize("method", ["ais", "prior", "iwae"])
def test_a_broken_model_raises(method):
    model = tis.VAE.mlp(6, latent=2, hidden=(8,))
    with torch.no_grad():
        next(model.decoder.parameters()).fill_(math.nan)
    with pytest.raises(ValueError, match="NaN"):
        tis.marginal_likelihood(model, torch.zeros(2, 6), method=method)
    assert all(parameter.requires_grad for parameter in model.parameters())


def test_the_bound_raises_on_a_nan_after_its_first_chunk():
    model = tis.VAE(None, lambda z: cases.normal(z.masked_fill(z > 3, math.nan), 1.0), cases.standard(1))
    with pytest.raises(ValueError, match=r"NaN|nan"):
        tis.marginal_likelihood(model, torch.zeros(1, 1), method="iwae", k=20_000, chunk_size=64)


@pytest.mark.parametrize("case", [cases.linear_gaussian, cases.unlike_modes, cases.bits])
def test_the_bidirectional_bounds_meet(case):
    result = tis.bidirectional(case()[0], 20)
    assert result.gap.value.abs() < 0.1
    assert not {"wide_gap", "missed_mode"} & {finding.code for finding in result.report.findings}


def test_the_bidirectional_bounds_enclose_the_truth():
    model = cases.linear_gaussian(d=2, noise=0.3)[0]
    result = tis.bidirectional(model, 20, method="prior", steps=2, chains=4)
    exact = cases.quadrature(model, result.x)
    assert result.lower.mean() < exact.mean() < result.upper.mean()
    far = result.lower < exact - 3
    assert far.sum() >= 10
    assert not result.report.reliable[far].any()


def test_the_bidirectional_gap_shows_a_missed_mode(monkeypatch):
    monkeypatch.setattr(fitted, "all_modes", lambda joint, first: first)
    result = tis.bidirectional(cases.signs(noise=0.02)[0], 40)
    assert result.gap.value > 0.3
    findings = {finding.code: finding for finding in result.report.findings}
    assert "wide_gap" in findings
    assert findings["missed_mode"].where[result.upper - result.lower > 3].all()
    assert not findings["missed_mode"].where[result.upper - result.lower < 0.5].any()


@pytest.mark.parametrize("latent", [2, 120])  # a fit of full rank, and one of low rank
def test_a_float32_model_whose_density_is_float64(latent):
    noise, x = torch.ones(latent, dtype=torch.float64), torch.randn(8, latent)
    model = tis.VAE(None, lambda z: torch.distributions.Independent(Normal(z, noise), 1), cases.standard(latent))
    assert_close_to(tis.marginal_likelihood(model, x), Normal(0.0, math.sqrt(2)).log_prob(x).sum(-1))
