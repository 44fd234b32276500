"""What every proposal must do: its draws follow its density, and that density is normalised."""

import math

import pytest
import torch
import zuko
from scipy import stats
from torch.distributions import Beta, Dirichlet, Gamma, Independent, MultivariateNormal, Normal, Uniform, constraints

import torchis as tis
from torchis.core.densities import as_distribution
from torchis.proposals import (
    DiagonalGaussian,
    FullGaussian,
    Mixture,
    MultivariateStudentT,
    constrain,
    defensive,
    fit_gaussian,
    fit_laplace,
    fit_mixture,
    fit_student_t,
)

TRIL = torch.tensor([[1.0, 0.0], [0.6, 0.8]])
PLANE = MultivariateNormal(torch.tensor([0.3, -0.2]), scale_tril=0.7 * TRIL)
BATCH = MultivariateNormal(torch.tensor([[0.0, 1.0], [2.0, 3.0], [-4.0, 0.0]]), scale_tril=TRIL)
POSITIVE = Independent(Gamma(torch.tensor([3.0, 5.0]), 2.0), 1)
SIMPLEX = Dirichlet(torch.tensor([3.0, 4.0, 5.0]))
MATRIX = Independent(Normal(torch.arange(4.0).reshape(2, 2), 1.0), 2)


def correlated():
    module = FullGaussian(2, scale=1.3)
    module.bias.data[-1] = 0.5
    return module


def student(target, scale=1.0):
    return MultivariateStudentT(4.0, target.mean, scale * TRIL)


CASES = {
    "diagonal": (PLANE, lambda p: DiagonalGaussian(2)),
    "full": (PLANE, lambda p: correlated()),
    "conditioned": (PLANE.expand([3]), lambda p: FullGaussian(2, in_features=4)(0.1 * torch.randn(3, 4))),
    "student": (PLANE, student),
    "student batch": (BATCH, student),
    "mixture": (Normal(0.0, 1.0), lambda p: Mixture([Uniform(-1.0, 0.0), Gamma(2.0, 1.0), Normal(0.0, 2.0)])),
    "defensive batch": (BATCH, lambda p: defensive(student(p, 0.3), DiagonalGaussian(2, scale=3.0), share=0.5)),
    "zuko": (PLANE, lambda p: zuko.flows.MAF(2, transforms=1, hidden_features=[8])),
    "zuko constrained": (POSITIVE, lambda p: constrain(zuko.flows.MAF(2, transforms=1), constraints.positive)),
    "interval": (Beta(3.0, 2.0), lambda p: constrain(Normal(0.0, 2.0), constraints.interval(-1.0, 2.0))),
    "simplex": (SIMPLEX, lambda p: constrain(FullGaussian(2), constraints.simplex)),
    "laplace": (PLANE, lambda p: fit_laplace(p, torch.zeros(2))),
    "laplace batch": (BATCH, lambda p: fit_laplace(p, PLANE.expand([3]))),
    "laplace positive": (POSITIVE, lambda p: fit_laplace(p, torch.ones(2))),
    "laplace simplex": (SIMPLEX, lambda p: fit_laplace(p, Dirichlet(torch.ones(3)))),
    "laplace matrix": (MATRIX, lambda p: fit_laplace(p, torch.zeros(2, 2))),
    "gaussian fit": (PLANE, lambda p: fit_gaussian(1.2 * p.sample([500]))),
    "student fit": (Beta(3.0, 2.0), lambda p: fit_student_t(p.sample([500]), support=p.support)),
    "student fit matrix": (MATRIX, lambda p: fit_student_t(p.sample([500]))),
    "mixture fit": (SIMPLEX, lambda p: fit_mixture(p.sample([500]), components=2, support=p.support)),
    "mixture fit batch": (BATCH, lambda p: fit_mixture(tis.importance_sample(p, student(p), 500), components=2)),
}


@pytest.mark.parametrize("name", CASES)
def test_contract(name):
    target, build = CASES[name]
    proposal = build(target)
    q = as_distribution(proposal)
    assert (q.batch_shape, q.event_shape) == (target.batch_shape, target.event_shape)
    for shape in [(), (3, 2)]:
        x = q.sample(shape)
        assert x.shape == shape + q.batch_shape + q.event_shape and not x.requires_grad
        assert q.log_prob(x).shape == shape + q.batch_shape
    assert q.expand((4, *q.batch_shape)).sample().shape == (4, *q.batch_shape, *q.event_shape)

    s = tis.importance_sample(target, proposal, 20_000)
    mean = s.expectation(lambda x: x)
    assert (s.log_evidence.stderr < 0.03).all()
    assert (s.log_evidence.value.abs() < 4.5 * s.log_evidence.stderr).all()
    assert ((mean.value - target.mean).abs() < 4.5 * mean.stderr).all()


@pytest.mark.parametrize("df", [0.5, 4.0, 1e7])
def test_student_density_matches_scipy(df):
    x = 3 * torch.randn(20, 2)
    expected = stats.multivariate_t([0.3, -0.2], (TRIL @ TRIL.T).double(), df).logpdf(x.double())
    assert MultivariateStudentT(df, PLANE.mean, TRIL).log_prob(x).tolist() == pytest.approx(expected, rel=1e-5)


def test_student_draws_carry_gradients():
    scale = torch.tensor(2.0, requires_grad=True)
    squares = MultivariateStudentT(10.0, torch.zeros(1), scale.reshape(1, 1)).rsample([50_000]).square()
    squares.mean().backward()
    assert scale.grad == pytest.approx(2 * 2 * 10 / 8, abs=4.5 * squares.std().item() / math.sqrt(50_000))


@pytest.mark.parametrize("family", [DiagonalGaussian, FullGaussian])
def test_gaussian_modules_train_every_parameter_and_stay_float32(family):
    module = family(3, in_features=2)
    with torch.autocast("cpu", torch.bfloat16):
        q = module(torch.randn(5, 2))
    assert q.mean.dtype == torch.float32
    q.rsample([4]).square().sum().backward()
    assert all((parameter.grad != 0).all() for parameter in module.parameters())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DiagonalGaussian(2, scale=0.0), "above 0"),
        (lambda: DiagonalGaussian(2, loc=torch.zeros(3)), r"expected a number or \[2\]"),
        (lambda: DiagonalGaussian(2)(torch.zeros(2)), "takes no input"),
        (lambda: FullGaussian(2, in_features=3)(), "conditioned on an input"),
        (lambda: FullGaussian(2, in_features=3)(torch.zeros(4)), r"expected \[\*batch, 3\]"),
        (lambda: MultivariateStudentT(math.inf, torch.zeros(2), TRIL), "df"),
        (lambda: Mixture([PLANE, Normal(torch.zeros(2), 1.0)]), "Independent"),
        (lambda: Mixture([PLANE, PLANE], [1.0, -0.5]), "none negative"),
        (lambda: constrain(PLANE, constraints.boolean), "no smooth"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
