"""Models of the digits that are hard to evaluate: ladders, and a ReLU decoder with a Gaussian likelihood."""

import importlib.util
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import nn
from torch.distributions import Bernoulli, Independent, Normal

import torchis as tis
from experiments.examples.ladder import Ladder, gaussian


class DenseLadder(tis.Program):
    """A top-down hierarchy with a residual stream, whose proposals correct its priors."""

    def __init__(self, latents, width, activation):
        super().__init__()

        def block(inputs, outputs):
            return nn.Sequential(nn.Linear(inputs, width), activation(), nn.Linear(width, outputs))

        self.up, self.top = block(784, width), nn.Parameter(torch.zeros(width))
        self.priors = nn.ModuleList(block(width, 2 * size) for size in latents)
        self.shifts = nn.ModuleList(block(2 * width, 2 * size) for size in latents)
        self.joins = nn.ModuleList(nn.Linear(size, width) for size in latents)
        self.pixels = block(width, 784)

    def encode(self, x):
        return self.up(x - 0.13)

    def run(self, x, features, sites):
        h = self.top.expand(len(x), -1)
        for layer, (prior, shift, join) in enumerate(zip(self.priors, self.shifts, self.joins, strict=True)):
            p = prior(h)
            h = h + join(sites.latent(f"z{layer}", gaussian(p), gaussian(p + shift(torch.cat([h, features], 1)))))
        sites.observe("x", Independent(Bernoulli(logits=self.pixels(h)), 1), x)


class Perceptron(nn.Sequential):
    def __init__(self, inputs, outputs, head):
        super().__init__(nn.Linear(inputs, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, outputs))
        self.head = head

    def forward(self, x):
        return self.head(super().forward(x))


def relu_gaussian(latent, noise):
    decoder = Perceptron(latent, 784, lambda loc: Independent(Normal(loc, noise), 1))
    return tis.VAE(Perceptron(784, 2 * latent, gaussian), decoder, Independent(Normal(torch.zeros(latent), 1.0), 1))


# Each model, and its epochs of training.
MODELS = {
    "dense-relu": (lambda: DenseLadder((8, 16, 32), 128, nn.ReLU), 4),
    "dense-deep": (lambda: DenseLadder((4, 8, 16, 32, 64, 64), 96, nn.SiLU), 4),
    "dense-wide": (lambda: DenseLadder((32, 128, 192), 160, nn.ReLU), 2),
    "relu-gaussian-2": (lambda: relu_gaussian(2, 0.3), 1),
    "relu-gaussian-8": (lambda: relu_gaussian(8, 0.1), 2),
    "relu-gaussian-10": (lambda: relu_gaussian(10, 1.0), 1),
    "relu-gaussian-32": (lambda: relu_gaussian(32, 0.1), 2),
    "dense-ten": (lambda: DenseLadder((12,) * 10, 80, nn.LeakyReLU), 2),
    "conv-relu": (Ladder, 1),
}


def trained(name, folder, out):
    """The model after a short training by the ELBO, which is kept in ``out``, and test images in the form it takes."""
    torch.manual_seed(0)
    (make, epochs), data = MODELS[name], tis.data.load(Path(folder) / "data" / "mnist", validation=0)
    model, path = make(), Path(out) / f"{name}.pt"
    shape = (-1, 1, 28, 28) if isinstance(model, Ladder) else (-1, 784)
    if not path.exists():
        options = {"kl_schedule": {0: 0.2, 0.2: 1}, "max_grad_norm": 200, "batch_size": 200, "compile": False}
        tis.Trainer(model, tis.ELBO(gradient="plain"), **options).fit(data.train[:].view(shape), epochs=epochs)
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(model.state_dict(), path)
    model.load_state_dict(torch.load(path, weights_only=True))
    x = data.test[:100].view(shape)
    bits = x.bernoulli(generator=torch.Generator().manual_seed(0))
    return model, bits if isinstance(model, tis.Program) else x


def reference_ladder(folder):
    """The convolutional ladder of ``reference/``, 20 binarised test images and their log p(x)."""
    reference = Path(folder) / "reference"
    spec = importlib.util.spec_from_file_location("ladder", reference / "ladder.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    model, cases = module.Ladder(), load_file(reference / "ladder_cases.safetensors")
    model.load_state_dict(load_file(reference / "ladder.safetensors"))
    return model, cases["x"].float(), cases["log_px"].float()
