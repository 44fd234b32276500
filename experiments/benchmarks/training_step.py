"""Time one IWAE training step of the paper's network, side by side with plain float32 PyTorch.

    python -m experiments.benchmarks.training_step [--sizes 5x100 50x20 50x100] [--pyro] [--jax] [--ladder]

A size is k times the batch. Every contender is the same plain encoder and decoder, with the same Adam. They take turns
in short rounds, so that a busy machine slows them all alike; each figure is the median over the rounds.
"""

import argparse
import math
import statistics
import time
from functools import partial

import torch
from torch import nn
from torch.distributions import Bernoulli, Independent, Normal
from torch.nn import functional

import torchis as tis
from torchis.core.trees import map_tensors
from torchis.runtime.precision import has_fast_bfloat16
from torchis.runtime.torch_modes import unvalidated

PIXELS, HIDDEN, LATENT = 784, 200, 50
REPEATS = 15
FIT_ROWS = 25_000  # draws × examples in one call of fit, which has a cost of its own


def perceptron(inputs, outputs):
    layers = nn.Linear(inputs, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, HIDDEN), nn.Tanh()
    return nn.Sequential(*layers, nn.Linear(HIDDEN, outputs))


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = perceptron(PIXELS, 2 * LATENT)

    def forward(self, x):
        loc, log_scale = self.network(x).chunk(2, -1)
        return Independent(Normal(loc, log_scale.exp()), 1)


class Decoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.network = perceptron(LATENT, PIXELS)

    def forward(self, z):
        return Independent(Bernoulli(logits=self.network(z)), 1)


def make_model():
    return tis.VAE(Encoder(), Decoder(), Independent(Normal(torch.zeros(LATENT), 1.0), 1))


def stepper(model, loss):
    optimizer = torch.optim.Adam(model.parameters(), fused=True)

    def step():
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    return step


def plain_loss(model, x, k):
    """The bound as one would write it by hand, with no distribution objects and so no validation."""
    loc, log_scale = model.encoder.network(x).chunk(2, -1)
    noise = torch.randn(k, *loc.shape)
    z = loc + log_scale.exp() * noise
    logits = model.decoder.network(z)
    errors = functional.binary_cross_entropy_with_logits(logits, x.expand_as(logits), reduction="none")
    log_weights = (0.5 * (noise**2 - z**2) + log_scale).sum(-1) - errors.sum(-1)
    return math.log(k) - log_weights.logsumexp(0).mean()


def plain(x, k):
    model = make_model()
    return stepper(model, lambda: plain_loss(model, x, k))


def plain_with_data(x, k):
    """The plain step, after gathering and binarising its batch as the trainer does."""
    model = make_model()
    return stepper(model, lambda: plain_loss(model, x[torch.randperm(len(x))].bernoulli(), k))


class PlainSites:
    """Runs a program as one would by hand: draw, and add up the log densities."""

    log_weights = 0.0

    def latent(self, name, prior, proposal):
        z = proposal.rsample()
        self.log_weights = self.log_weights + prior.log_prob(z) - proposal.log_prob(z)
        return z

    def observe(self, name, likelihood, value, mask=None):
        self.log_weights = self.log_weights + likelihood.log_prob(value)


def make_ladder():
    return tis.Ladder((28, 28), depth=(0, 3, 1), width=(24, 48, 128), latent=(2, 2, 32))


def plain_ladder(x, k):
    model = make_ladder()

    def loss():
        with unvalidated():
            repeated = map_tensors(lambda leaf: torch.cat([leaf] * k), (x, model.encode(x)))
            model.run(*repeated, sites := PlainSites())
        return math.log(k) - sites.log_weights.view(k, -1).logsumexp(0).mean()

    return stepper(model, loss)


def trainer(make, x, objective, steps, compile):
    """A call of fit that takes so many steps. Its set-up, batching, binarising and checks are all timed."""
    model, data = make(), torch.cat([x] * steps)
    optimizer = torch.optim.Adam(model.parameters(), fused=True)
    fitter = tis.Trainer(model, objective, optimizer=optimizer, batch_size=len(x), compile=compile, progress=False)
    return lambda: fitter.fit(data, epochs=1)


def ours(x, objective):
    """An objective in a user's own loop, in float32."""
    model = make_model()
    return stepper(model, lambda: objective(model, x).loss)


def pyro_renyi(x, k):
    import pyro
    from pyro import distributions

    model = make_model()

    def generative():
        pyro.module("vae", model)
        with pyro.plate("data", len(x)):
            z = pyro.sample("z", distributions.Normal(torch.zeros(LATENT), 1.0).to_event(1))
            pyro.sample("x", distributions.Bernoulli(logits=model.decoder.network(z)).to_event(1), obs=x)

    def guide():
        loc, log_scale = model.encoder.network(x).chunk(2, -1)
        with pyro.plate("data", len(x)):
            pyro.sample("z", distributions.Normal(loc, log_scale.exp()).to_event(1))

    elbo = pyro.infer.RenyiELBO(alpha=0, num_particles=k, vectorize_particles=True, max_plate_nesting=1)
    optimizer = torch.optim.Adam(model.parameters(), fused=True)

    def step():
        optimizer.zero_grad()
        with pyro.validation_enabled(False):
            elbo.loss_and_grads(generative, guide)
        optimizer.step()

    return step


def jitted_jax(x, k):
    """The whole step, Adam included, as one jitted function."""
    import jax
    from jax import numpy as jnp

    model, x = make_model(), jnp.asarray(x.numpy())
    parameters = [
        [(jnp.array(layer.weight.detach().numpy().T), jnp.array(layer.bias.detach().numpy())) for layer in layers]
        for layers in (model.encoder.network[::2], model.decoder.network[::2])
    ]

    def network(layers, h):
        for weight, bias in layers[:-1]:
            h = jnp.tanh(h @ weight + bias)
        return h @ layers[-1][0] + layers[-1][1]

    def loss(parameters, key):
        loc, log_scale = jnp.split(network(parameters[0], x), 2, -1)
        noise = jax.random.normal(key, (k, *loc.shape))
        z = loc + jnp.exp(log_scale) * noise
        logits = network(parameters[1], z.reshape(-1, LATENT)).reshape(k, *x.shape)
        log_weights = (0.5 * (noise**2 - z**2) + log_scale).sum(-1) + (x * logits - jax.nn.softplus(logits)).sum(-1)
        return math.log(k) - jax.nn.logsumexp(log_weights, 0).mean()

    @jax.jit
    def update(parameters, mean, square, count):
        gradient = jax.grad(loss)(parameters, jax.random.key(count))
        mean = jax.tree.map(lambda m, g: 0.9 * m + 0.1 * g, mean, gradient)
        square = jax.tree.map(lambda s, g: 0.999 * s + 0.001 * g * g, square, gradient)
        rate = 1e-3 * jnp.sqrt(1 - 0.999**count) / (1 - 0.9**count)
        parameters = jax.tree.map(lambda p, m, s: p - rate * m / (jnp.sqrt(s) + 1e-8), parameters, mean, square)
        return parameters, mean, square, count + 1

    zeros = jax.tree.map(jnp.zeros_like, parameters)
    state = [parameters, zeros, zeros, jnp.array(1)]

    def step():
        state[:] = jax.block_until_ready(update(*state))

    return step


def matrix_products(k, batch):
    """Only the products of a step that backpropagates through every draw, which no such step can beat."""
    model, pairs = make_model(), []
    for part, rows in [(model.encoder, batch), (model.decoder, k * batch)]:
        for layer in part.network[::2]:
            weight = layer.weight.detach()
            inputs, slopes = torch.randn(rows, layer.in_features), torch.randn(rows, layer.out_features)
            pairs += [(inputs, weight.T), (slopes.T, inputs)] + [(slopes, weight)] * (layer.in_features != PIXELS)
    return lambda: [(left @ right).shape for left, right in pairs]


def seconds(step, repeats):
    start = time.perf_counter()
    for _ in range(repeats):
        step()
    return (time.perf_counter() - start) / repeats


def compare(title, steps, fits, rounds, *, repeats, steps_a_fit):
    first = {name: seconds(job, 1) for name, job in (steps | fits).items()}
    times = [
        {name: seconds(step, repeats) for name, step in steps.items()}
        | {name: seconds(fit, 1) / steps_a_fit for name, fit in fits.items()}
        for _ in range(rounds)
    ]
    print(f"{title:40}{'ms a step':>10}{'speed-up':>10}{'first call, s':>15}")
    for name in first:
        step = statistics.median(each[name] for each in times)
        ratio = statistics.median(each["plain PyTorch"] / each[name] for each in times)
        print(f"  {name:38}{1e3 * step:10.1f}{ratio:10.2f}{first[name]:15.1f}", flush=True)


def compare_flat(k, batch, args):
    x, iwae = torch.bernoulli(torch.full((batch, PIXELS), 0.13)), tis.IWAE(k)
    steps = {"plain PyTorch": plain(x, k), "the same, gathering and binarising": plain_with_data(x, k)}
    steps["its matrix products alone"] = matrix_products(k, batch)
    steps |= {"Pyro RenyiELBO": pyro_renyi(x, k)} if args.pyro else {}
    steps |= {"JAX, jitted": jitted_jax(x, k)} if args.jax else {}
    steps["IWAE in your own loop"] = ours(x, iwae)
    count = max(REPEATS, FIT_ROWS // (k * batch))
    fit = partial(trainer, make_model, x, steps=count)
    fits = {"Trainer, compile=False": fit(iwae, compile=False), "Trainer, compiled": fit(iwae, compile=True)}
    if 3 < k <= 9:  # where only a compiled step picks draws
        fits["the same, backward_draws=None"] = fit(tis.IWAE(k, backward_draws=None), compile=True)
    compare(f"k = {k}, batch {batch}", steps, fits, args.rounds, repeats=count // 5, steps_a_fit=count)


def compare_ladder(k, batch, args):
    x = torch.bernoulli(torch.full((batch, 28, 28), 0.13))
    fit = partial(trainer, make_ladder, x, tis.IWAE(k), REPEATS)
    fits = {"Trainer, compile=False": fit(compile=False), "Trainer, compiled": fit(compile=True)}
    steps = {"plain PyTorch": plain_ladder(x, k)}
    compare(f"ladder, k = {k}, batch {batch}", steps, fits, args.rounds, repeats=REPEATS // 5, steps_a_fit=REPEATS)


def size(text):
    k, batch = map(int, text.split("x"))
    return k, batch


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=size, nargs="*", default=[(5, 100), (50, 20), (50, 100)])
    parser.add_argument("--ladder", type=size, nargs="?", const=(1, 32), help="also time a ladder, by default at 1x32")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--pyro", action="store_true", help="also time Pyro's RenyiELBO")
    parser.add_argument("--jax", action="store_true", help="also time JAX, from this folder's requirements.txt")
    args = parser.parse_args()

    torch.manual_seed(0)
    print(f"{torch.get_num_threads()} threads, {'with' if has_fast_bfloat16(torch.device('cpu')) else 'no'} bfloat16")
    for k, batch in args.sizes:
        compare_flat(k, batch, args)
    if args.ladder:
        compare_ladder(*args.ladder, args)


if __name__ == "__main__":
    main()
