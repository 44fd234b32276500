"""The encoders and decoders behind ``VAE.mlp``, ``VAE.conv`` and ``VAE.two_layer``."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..runtime.arguments import check_count
from .distributions import Layered
from .heads import GaussianHead, OutputHead


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    """One example's shape, checked."""
    sizes = shape if isinstance(shape, Sequence) else [shape]
    check_count("the number of axes in shape", len(sizes))
    return tuple(check_count("each size in shape", size) for size in sizes)


def check_example_shape(x: Tensor, shape: Sequence[int]) -> None:
    """Raise unless ``x`` is a batch of examples of this shape."""
    if x.shape[1:] != tuple(shape):
        raise ValueError(
            f"x has shape {list(x.shape)}; this model expects [batch, {str(list(shape))[1:]}. "
            "Reshape the data, or build the model for its shape."
        )


def perceptron(inputs: int, hidden: Sequence[int], outputs: int) -> nn.Sequential:
    """Linear layers with tanh between them, Glorot weights and zero biases."""
    if not isinstance(hidden, Sequence):
        raise TypeError(f"hidden must list the layers' widths, such as (200, 200); got {hidden!r}.")
    layers: list[nn.Module] = []
    for before, after in pairwise([inputs, *(check_count("each hidden width", h) for h in hidden), outputs]):
        linear = nn.Linear(before, after)
        nn.init.xavier_uniform_(linear.weight)
        nn.init.zeros_(linear.bias)
        layers += [linear, nn.Tanh()]
    return nn.Sequential(*layers[:-1])


def _pyramid(shape: tuple[int, ...], channels: Sequence[int]) -> list[tuple[int, int, int]]:
    """The image's shape at each level: the sides halve, rounding up."""
    if len(shape) not in (2, 3):
        raise ValueError(f"shape must be [height, width] or [channels, height, width]; got {list(shape)}.")
    if not channels:
        raise ValueError("channels must list at least one layer's width, such as (16, 32).")
    widths = [math.prod(shape[:-2]), *(check_count("each of channels", c) for c in channels)]
    return [(c, -(-shape[-2] // 2**i), -(-shape[-1] // 2**i)) for i, c in enumerate(widths)]


def downsampler(shape: tuple[int, ...], channels: Sequence[int], outputs: int) -> nn.Sequential:
    """Strided convolutions from a flattened image of ``shape`` to a vector."""
    levels = _pyramid(shape, channels)
    layers: list[nn.Module] = [nn.Unflatten(1, levels[0])]
    for before, after in pairwise(levels):
        layers += [nn.Conv2d(before[0], after[0], 3, stride=2, padding=1), nn.SiLU()]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(math.prod(levels[-1]), outputs))


def upsampler(inputs: int, channels: Sequence[int], shape: tuple[int, ...], per_value: int) -> nn.Sequential:
    """Transposed convolutions from a vector to ``per_value`` flattened images of ``shape``."""
    levels = _pyramid(shape, channels)[::-1]
    levels[-1] = (per_value * levels[-1][0], *levels[-1][1:])
    layers: list[nn.Module] = [nn.Linear(inputs, math.prod(levels[0])), nn.Unflatten(1, levels[0])]
    for before, after in pairwise(levels):
        kernel = (4 - after[1] % 2, 4 - after[2] % 2)
        layers += [nn.SiLU(), nn.ConvTranspose2d(before[0], after[0], kernel, stride=2, padding=1)]
    size = math.prod(levels[-1])
    return nn.Sequential(*layers, nn.Flatten(), _Bias(size))


class _Bias(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.bias = nn.Parameter(torch.zeros(size))

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs + self.bias


class Conditional(nn.Module):
    """A network followed by a head."""

    def __init__(self, network: nn.Sequential, head: nn.Module) -> None:
        super().__init__()
        self.network, self.head = network, head

    def forward(self, inputs: Tensor) -> Distribution:
        return self.head(self.network(inputs))


class Encoder(Conditional):
    """q(z | x) for data of ``shape``, which is standardised and flattened for the network."""

    def __init__(self, shape: tuple[int, ...], network: nn.Sequential, head: nn.Module) -> None:
        super().__init__(network, head)
        self.centre = nn.Buffer(torch.zeros(shape))
        self.spread = nn.Buffer(torch.ones(shape))

    def check(self, x: Tensor) -> Tensor:
        """``x`` in the network's dtype, if it has the right shape."""
        check_example_shape(x, self.centre.shape)
        return x.to(self.centre.dtype)

    def forward(self, x: Tensor) -> Distribution:
        return super().forward(((self.check(x) - self.centre) / self.spread).flatten(1))


class Decoder(Conditional):
    """p(x | z), from the first ``latent`` coordinates of z."""

    head: OutputHead

    def __init__(self, latent: int, network: nn.Sequential, head: OutputHead) -> None:
        super().__init__(network, head)
        self.latent = latent

    def forward(self, z: Tensor) -> Distribution:
        return super().forward(z if z.shape[-1] == self.latent else z[:, : self.latent])


class TwoLayerEncoder(Encoder):
    """q(z₁ | x) q(z₂ | z₁), as a distribution over [z₁, z₂]."""

    def __init__(self, shape: tuple[int, ...], latent: Sequence[int], hidden: Sequence[Sequence[int]]) -> None:
        super().__init__(shape, perceptron(math.prod(shape), hidden[0], 2 * latent[0]), GaussianHead(latent[0]))
        self.upper = Conditional(perceptron(latent[0], hidden[1], 2 * latent[1]), GaussianHead(latent[1]))
        self.upper_size = latent[1]

    def forward(self, x: Tensor) -> Distribution:
        return Layered(super().forward(x), self.upper, self.upper_size)


class TwoLayerPrior(nn.Module):
    """p(z₂) p(z₁ | z₂), as a distribution over [z₁, z₂]."""

    def __init__(self, latent: Sequence[int], hidden: Sequence[int], top: nn.Module) -> None:
        super().__init__()
        self.top = top
        self.lower = Conditional(perceptron(latent[1], hidden[::-1], 2 * latent[0]), GaussianHead(latent[0]))
        self.lower_size = latent[0]

    def forward(self) -> Distribution:
        return Layered(self.top(), self.lower, self.lower_size, child_first=True)


@torch.no_grad()
def match_data(encoder: Encoder, decoder: Decoder, x: Tensor) -> None:
    """Standardise the encoder's input and set the decoder's output bias, unless that bias has ever moved."""
    bias: Tensor = decoder.network[-1].bias  # type: ignore[assignment]
    if bias.any():
        return
    centre, spread, outputs = decoder.head.standardize(encoder.check(x.to(bias.device)))
    encoder.centre.copy_(centre)
    encoder.spread.copy_(spread)
    bias.copy_(outputs.flatten())
