"""Small models whose log p(x) is known exactly: each case gives a model, examples and that answer."""

import itertools
import math

import torch
from torch import nn
from torch.distributions import Bernoulli, Exponential, Independent, MultivariateNormal, Normal, Poisson

import torchis as tis


def normal(loc, scale):
    return Independent(Normal(loc, scale), 1)


def standard(d, dtype=torch.float32):
    return normal(torch.zeros(d, dtype=dtype), torch.ones(d, dtype=dtype))


def fixed_encoder(d, loc=0.0, scale=1.0):
    return lambda x: normal(x.new_full((len(x), d), loc), scale)


def simulate(model, n):
    return model.likelihood(model.latent_prior().sample([n])).sample()


def quadrature(model, x, low=-7.0, high=7.0, points=None):
    """log p(x) on a grid, from torch's own densities, for one or two latents."""
    d = model.latent_prior().event_shape[0]
    points = points or (20_000 if d == 1 else 500)
    width = (high - low) / points
    z = torch.cartesian_prod(*[low + width * (torch.arange(points) + 0.5)] * d).reshape(-1, d)
    with torch.no_grad():
        log_prior, likelihood = model.latent_prior().log_prob(z), model.decoder(z)
        return torch.stack([(log_prior + likelihood.log_prob(row)).logsumexp(0) for row in x]) + d * math.log(width)


def linear_gaussian(n=20, d=12, size=30, noise=0.1, encoder="far", dtype=torch.float32):
    weight = torch.randn(size, d, dtype=dtype) * torch.logspace(-1.5, 0, d, dtype=dtype)
    encoders = {"far": fixed_encoder(d, 3.0, 0.01), "wide": fixed_encoder(d, 0.0, 10.0), "none": None}
    model = tis.VAE(encoders[encoder], lambda z: normal(z @ weight.T, noise), standard(d, dtype))
    x = simulate(model, n)
    covariance = weight.double() @ weight.double().T + noise**2 * torch.eye(size)
    return model, x, MultivariateNormal(torch.zeros(size).double(), covariance).log_prob(x.double()).to(dtype)


def signs(n=20, squared=1, d=1, noise=0.1):
    """The first latents are seen only through their squares, so there are 2^squared modes; the encoder knows one."""

    def mean(z):
        return torch.cat([z[:, :squared] ** 2, z[:, squared:]], 1)

    model = tis.VAE(fixed_encoder(d, 1.0, 0.1), lambda z: normal(mean(z), noise), standard(d))
    x = simulate(model, n)
    one = tis.VAE(None, lambda z: normal(z**2, noise), standard(1))
    exact = sum(quadrature(one, x[:, i : i + 1]) for i in range(squared))
    return model, x, exact + Normal(0.0, math.hypot(1, noise)).log_prob(x[:, squared:]).sum(1)


def on_a_grid(decoder, d, n, encoder=None, points=None):
    model = tis.VAE(encoder, decoder, standard(d))
    x = simulate(model, n)
    return model, x, quadrature(model, x, points=points)


def unlike_modes(n=20):
    """Two modes, one twenty times as wide as the other."""
    return on_a_grid(lambda z: normal(torch.where(z > 0, 10 * z, -0.5 * z), 0.05), 1, n, fixed_encoder(1, 0.1, 0.02))


def waves(n=20):
    return on_a_grid(lambda z: normal((4 * z).sin(), 0.1), 1, n, fixed_encoder(1))


def ring(n=10):
    return on_a_grid(lambda z: normal(z.square().sum(1, keepdim=True), 0.2), 2, n, fixed_encoder(2, 1.0, 0.2))


def banana(n=10):
    return on_a_grid(lambda z: normal(z[:, 1:] + z[:, :1] ** 2, 0.2), 2, n, fixed_encoder(2))


def network(n=10, activation=nn.ReLU, gain=3.0, likelihood=lambda out: normal(out, 0.2)):
    """An untrained encoder, and a decoder with large random weights."""
    layers = nn.Sequential(nn.Linear(2, 16), activation(), nn.Linear(16, 8))
    with torch.no_grad():
        for parameter in layers.parameters():
            parameter.mul_(gain**0.5)
    return on_a_grid(lambda z: likelihood(layers(z)), 2, n, tis.VAE.mlp(8, 2, (8,)).encoder, points=700)


def counts(n=10):
    return network(n, nn.Tanh, likelihood=lambda out: Independent(Poisson((out + 2).exp()), 1))


def positive_latent(n=20):
    """The encoder proposes values that the prior rules out."""
    model = tis.VAE(fixed_encoder(1), lambda z: normal(z, 1.0), Independent(Exponential(torch.ones(1)), 1))
    x = torch.linspace(0, 4, n)[:, None]
    return model, x, 0.5 - x[:, 0] + torch.special.log_ndtr(x[:, 0] - 1)


def bits(n=10, d=10):
    weight = 1.5 * torch.randn(d, 40)

    def decoder(z):
        return Independent(Bernoulli(logits=(2 * z - 1) @ weight / 2), 1)

    def encoder(x):
        return Independent(Bernoulli(logits=x[:, :d] * 12 - 6), 1)

    model = tis.VAE(encoder, decoder, Independent(Bernoulli(torch.full([d], 0.5)), 1))
    x, every = simulate(model, n), torch.tensor(list(itertools.product([0.0, 1.0], repeat=d)))
    return model, x, decoder(every).log_prob(x[:, None]).logsumexp(1) - d * math.log(2)


def no_gradient(n=5):
    return on_a_grid(lambda z: normal(torch.from_numpy(z.numpy().round(1)), 0.3), 1, n)


CASES = {
    "linear, far encoder": linear_gaussian,
    "linear, wide encoder": lambda: linear_gaussian(encoder="wide"),
    "linear, sharp, no encoder": lambda: linear_gaussian(noise=0.003, encoder="none"),
    "linear, float64": lambda: linear_gaussian(dtype=torch.float64),
    "linear, one latent": lambda: linear_gaussian(d=1),
    "linear, 300 latents": lambda: linear_gaussian(n=3, d=300, size=20, noise=3.0, encoder="none"),
    "two modes": signs,
    "four modes in 20 dimensions": lambda: signs(squared=2, d=20),
    "32 modes": lambda: signs(n=5, squared=5, d=5, noise=0.2),
    "unlike modes": unlike_modes,
    "waves": waves,
    "ring": ring,
    "banana": banana,
    "ReLU network": network,
    "counts": counts,
    "positive latent": positive_latent,
    "bits": bits,
    "no gradient": no_gradient,
}
