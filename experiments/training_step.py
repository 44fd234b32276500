"""Time one IWAE training step of the paper's network, side by side with plain float32 PyTorch.

    python experiments/training_step.py [--k 50] [--batch 100] [--pyro]

Every contender is the same plain encoder and decoder, with the same Adam. They take turns in short rounds, so that
a busy machine slows them all alike; each figure is the median over the rounds.
"""

import argparse
import math
import statistics
import time

import torch
from torch import nn
from torch.distributions import Bernoulli, Independent, Normal
from torch.nn import functional

import torchis as tis

PIXELS, HIDDEN, LATENT = 784, 200, 50
REPEATS = 15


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


def plain(x, k):
    """The bound as one would write it by hand, with no distribution objects and so no validation."""
    model = make_model()

    def loss():
        loc, log_scale = model.encoder.network(x).chunk(2, -1)
        noise = torch.randn(k, *loc.shape)
        z = loc + log_scale.exp() * noise
        logits = model.decoder.network(z)
        errors = functional.binary_cross_entropy_with_logits(logits, x.expand_as(logits), reduction="none")
        log_weights = (0.5 * (noise**2 - z**2) + log_scale).sum(-1) - errors.sum(-1)
        return math.log(k) - log_weights.logsumexp(0).mean()

    return stepper(model, loss)


def with_distributions(x, k):
    """The bound as it is more often written, with torch.distributions."""
    model = make_model()

    def loss():
        proposal = model.encoder(x)
        z = proposal.rsample([k])
        log_weights = model.decoder(z).log_prob(x) + model.latent_prior().log_prob(z) - proposal.log_prob(z)
        return math.log(k) - log_weights.logsumexp(0).mean()

    return stepper(model, loss)


def trainer(x, k, compile):
    """A call of fit that takes REPEATS steps. Its set-up, batching, binarising and checks are all timed."""
    model, data = make_model(), x.repeat(REPEATS, 1)
    optimizer = torch.optim.Adam(model.parameters(), fused=True)
    fitter = tis.Trainer(model, tis.IWAE(k), optimizer=optimizer, batch_size=len(x), compile=compile, progress=False)
    return lambda: fitter.fit(data, epochs=1)


def ours(x, objective, precision="float32", compile=False):
    model = make_model()

    def loss():
        with tis.fast_math(precision, compile=compile):
            return objective(model, x).loss

    return stepper(model, loss)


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


def seconds(step, repeats):
    start = time.perf_counter()
    for _ in range(repeats):
        step()
    return (time.perf_counter() - start) / repeats


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--k", type=int, default=50)
    parser.add_argument("--batch", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--pyro", action="store_true", help="also time Pyro's RenyiELBO")
    args = parser.parse_args()

    torch.manual_seed(0)
    x, iwae = torch.bernoulli(torch.full((args.batch, PIXELS), 0.13)), tis.IWAE(args.k)
    steps = {
        "plain PyTorch": plain(x, args.k),
        "plain, with torch.distributions": with_distributions(x, args.k),
        "IWAE, backward_draws=None": ours(x, tis.IWAE(args.k, backward_draws=None)),
        "IWAE": ours(x, iwae),
        "IWAE, fast_math('auto')": ours(x, iwae, "auto"),
        "IWAE, fast_math('auto', compile=True)": ours(x, iwae, "auto", compile=True),
    }
    if args.pyro:
        steps["Pyro RenyiELBO"] = pyro_renyi(x, args.k)
    first = {name: seconds(step, 1) for name, step in steps.items()}
    fits = {f"Trainer, compile={compile}": trainer(x, args.k, compile) for compile in (False, True)}
    first |= {name: seconds(fit, 1) for name, fit in fits.items()}
    rounds = [
        {name: seconds(step, REPEATS) for name, step in steps.items()}
        | {name: seconds(fit, 1) / REPEATS for name, fit in fits.items()}
        for _ in range(args.rounds)
    ]

    print(f"k = {args.k}, batch {args.batch}, {torch.get_num_threads()} threads")
    print(f"{'':40}{'ms a step':>10}{'speed-up':>10}{'first call, s':>15}")
    for name in first:
        step = statistics.median(times[name] for times in rounds)
        ratio = statistics.median(times["plain PyTorch"] / times[name] for times in rounds)
        print(f"{name:40}{1e3 * step:10.1f}{ratio:10.2f}{first[name]:15.1f}")


if __name__ == "__main__":
    main()
