"""Examples with missing values, marked by NaN: scoring them under a VAE, and completing them under any program."""

import math
from collections.abc import Callable, Mapping
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.shapes import align
from ..core.trees import map_tensors
from . import networks
from .data_layers import filled_with_means
from .execution import Execution
from .logistic import given_values
from .program import Program
from .sites import Sites
from .vae import VAE


class MaskedVAE(Program):
    """A :class:`VAE` that leaves missing values out of its likelihood. Its encoder sees their means instead."""

    def __init__(self, vae: VAE) -> None:
        super().__init__()
        self.vae = vae

    def initialize(self, x: Tensor) -> Self:
        """As :meth:`VAE.initialize`."""
        self.vae.initialize(filled_with_means(x))
        return self

    def encode(self, batch: Tensor) -> Tensor:
        encoder = self.vae.encoder
        filled = batch.where(~batch.isnan(), encoder.centre if isinstance(encoder, networks.Encoder) else 0)
        if type(encoder) is not networks.Encoder:  # nothing tells which part of it can run once for all draws
            return filled
        return encoder.network(((encoder.check(filled) - encoder.centre) / encoder.spread).flatten(1))

    def run(self, batch: Tensor, features: Tensor, sites: Sites) -> None:
        encoder = self.vae.encoder
        proposal = encoder.head(features) if type(encoder) is networks.Encoder else self.vae(features)
        z = sites.latent("z", self.latent_prior(), proposal)
        likelihood = self.likelihood(z)
        sites.observe("x", likelihood, batch, mask=given_values(likelihood, batch))

    def latent_prior(self) -> Distribution:
        """p(z), with an empty batch shape."""
        return self.vae.latent_prior()

    def likelihood(self, z: Tensor) -> Distribution:
        """p(x | z)."""
        return self.vae.likelihood(z)


def complete(program: Program, x: Tensor, posterior: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """``x`` with its gaps filled, for each draw of the latents: by a draw of the likelihood, and by its mean.

    Both are ``[draws, examples, *data]``. The mean is NaN where there is none, as for a category.
    """
    draws = len(next(iter(posterior.values())))

    def repeat(leaf: Tensor) -> Tensor:
        return leaf.expand(draws, *leaf.shape).flatten(0, 1).clone()

    def filled(choose: Callable[[Distribution, torch.Size], Tensor]) -> Tensor:
        program._execute(batch := repeat(x), features, _Completion(posterior, len(batch), choose))
        return batch.unflatten(0, (draws, -1))

    with torch.no_grad():
        features = map_tensors(repeat, program._features(x, len(x)))
        drawn = filled(lambda likelihood, shape: likelihood.sample(shape))
        if drawn.isnan().any():
            raise ValueError(
                f"{type(program).__name__} leaves some gaps open. It must observe the batch itself, or slices of it, "
                "with mask=~value.isnan()."
            )
        return drawn, filled(_mean)


def _mean(likelihood: Distribution, _: torch.Size) -> Tensor:
    try:
        return likelihood.mean
    except NotImplementedError:
        return torch.tensor(math.nan)


class _Completion(Execution):
    """Replays given latents, and writes into the batch wherever an observation is masked."""

    shares_batch = True

    def __init__(
        self, latents: Mapping[str, Tensor], rows: int, choose: Callable[[Distribution, torch.Size], Tensor]
    ) -> None:
        super().__init__(1, rows)
        self._latents, self._choose = latents, choose

    def latent(self, name: str, prior: Distribution, proposal: Distribution | None, mask: Tensor | None) -> Tensor:
        return self._latents[name].flatten(0, 1)

    def observe(self, name: str, likelihood: Distribution, value: Tensor, mask: Tensor | None) -> None:
        if mask is not None:
            chosen = self._choose(likelihood, self.sample_shape(likelihood))
            value.copy_(value.where(align(mask, value), chosen.to(value)))
