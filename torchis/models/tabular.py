"""A model of a table whose columns are of several kinds, and whose cells may be empty."""

import itertools
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, MultivariateNormal

from ..runtime.arguments import check_count
from .data_layers import LOGISTIC_SCALE, ColumnFamily, Columns
from .heads import Prior, make_prior
from .networks import check_example_shape
from .program import Program
from .sites import Sites

_MOST_LATENTS = 16
_FIRST_NOISE = 0.1  # the share of a column's variance that the latents leave unexplained at first
_MOST_FOR_COMPONENTS = 2048  # columns, above which their eigenvectors take longer than they save
_SCALE_RATE = 3.0  # lets a column's noise settle within the few hundred steps of a small table
_PERCEPTRON_GAIN = 0.3  # holds the perceptron back; chosen by trial on wine, diabetes and Boston housing
_FARTHEST = 1e4  # spreads; a value beyond this must not overflow the proposal


class Tabular(Columns, Program):
    """A variational autoencoder for rows ``[batch, columns]``, in which NaN is an empty cell.

    The decoder is a linear map plus a perceptron, so the model starts as factor analysis, which is all that a small
    table can support, and leaves it as far as the data asks. The proposal is the posterior that the linear part gives
    for the cells that are there, corrected by a network. So it suits any pattern of gaps, even one never trained on.

    Args:
        columns: The family of each column, as in :class:`MixedCells`.
        latent: The number of latent variables. By default that of the columns, up to 16.
        hidden: The widths of the hidden layers.
        prior: The family of p(z).
    """

    def __init__(
        self,
        columns: Sequence[ColumnFamily],
        latent: int | None = None,
        hidden: Sequence[int] = (64, 64),
        *,
        prior: Prior = "standard",
    ) -> None:
        super().__init__(columns)
        latent = check_count("latent", default_latent(len(columns)) if latent is None else latent)
        self.prior = make_prior(prior, latent, binary=False)
        self.encoder = _Network(self.input_size, hidden, 2 * latent)
        self.decoder = _Network(latent, hidden[::-1], self.output_size)
        # What the proposal adds to the linear part, for the slopes and the noise that the perceptron brings.
        self.extra_loadings = nn.Parameter(torch.zeros((self.output_size - self._numbers) * latent))
        self.log_precision_factor = nn.Parameter(torch.zeros(self.output_size - self._numbers))

    @torch.no_grad()
    def initialize(self, x: Tensor) -> Self:
        """Take the columns' units and the categories' shares from the rows ``x``, before training."""
        x = x.to(self.centre.device)
        self.decoder.linear.bias.copy_(self.match(x))
        if self._numbers:
            self._match_principal_components(self._standardized(x)[0])
        return self

    def _match_principal_components(self, standard: Tensor) -> None:
        seen, n, linear = (~standard.isnan()).double(), self._numbers, self.decoder.linear
        if n > _MOST_FOR_COMPONENTS:
            return
        filled = standard.double().nan_to_num()
        variances, directions = torch.linalg.eigh(filled.T @ filled / (seen.T @ seen).clamp(min=1))
        kept = min(linear.in_features, n)
        loadings = directions[:, -kept:] * (variances[-kept:] - _FIRST_NOISE).clamp(min=0).sqrt()
        noise = (1 - loadings.square().sum(1)).clamp(min=_FIRST_NOISE)
        linear.weight[:n, :kept] += loadings.to(linear.weight)
        linear.bias[n : 2 * n] = (noise.sqrt() * math.log(2)).expm1().log() / _SCALE_RATE

    def encode(self, batch: Tensor) -> tuple[Tensor, Tensor]:
        check_example_shape(batch, self.order.shape)
        standard, hot = self._standardized(batch)
        shift, log_factor = self.encoder(self.inputs(batch)).to(standard.dtype).chunk(2, 1)
        loc, root = self._linear_posterior(standard, hot)
        return loc + shift, root * log_factor.tanh().exp()[..., None]

    def _linear_posterior(self, standard: Tensor, hot: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The mean and a Cholesky factor of z, where each cell's log-likelihood is taken to second order at z = 0."""
        n, weight, bias = self._numbers, self.decoder.linear.weight.detach(), self.decoder.linear.bias.detach()
        precision = ~standard.isnan() * (LOGISTIC_SCALE / self._scale(_SCALE_RATE * bias[n : 2 * n])).square()
        precisions, slopes = [precision], [precision * (standard.nan_to_num().clamp(-_FARTHEST, _FARTHEST) - bias[:n])]
        for chosen, logits in zip(hot, self._split_logits(bias[None]), strict=True):
            shares = logits.softmax(-1) * chosen.sum(-1, keepdim=True)
            precisions.append((shares * (1 - shares)).flatten(1))
            slopes.append((chosen - shares).flatten(1))
        loadings = (torch.cat([weight[:n], weight[2 * n :]]) + self.extra_loadings.view(-1, weight.shape[1])).double()
        precision, slope = (
            (torch.cat(each, 1) * self.log_precision_factor.exp()).double() for each in (precisions, slopes)
        )
        identity = torch.eye(weight.shape[1], dtype=torch.float64, device=weight.device)
        information = identity + (precision @ (loadings[:, :, None] * loadings[:, None]).flatten(1)).unflatten(
            1, identity.shape
        )
        # Factored with its axes reversed, so that the inverse of the factor is the covariance's lower triangle.
        upper = torch.linalg.cholesky_ex(information.flip(1, 2)).L.flip(1, 2)
        root = torch.linalg.solve_triangular(upper.mT, identity, upper=False)
        return (root @ (root.mT @ (slope @ loadings)[..., None]))[..., 0].to(standard.dtype), root.to(standard.dtype)

    def run(self, batch: Tensor, features: tuple[Tensor, Tensor], sites: Sites) -> None:
        proposal = MultivariateNormal(features[0], scale_tril=features[1], validate_args=False)
        z = sites.latent("z", self.latent_prior(), proposal)
        sites.observe("x", self.likelihood(z), batch, mask=~batch.isnan())

    def latent_prior(self) -> Distribution:
        """p(z), with an empty batch shape."""
        return self.prior()

    def likelihood(self, z: Tensor) -> Distribution:
        """p(x | z) for ``z`` of shape ``[rows, latent]``."""
        n, bias = self._numbers, self.decoder.linear.bias
        quickened = torch.zeros_like(bias).slice_scatter((_SCALE_RATE - 1) * bias[n : 2 * n], start=n, end=2 * n)
        return self.distribution(self.decoder(z).to(self.centre.dtype) + quickened)


def default_latent(columns: int) -> int:
    """The number of latent variables for a table of this width."""
    return min(columns, _MOST_LATENTS)


class _Network(nn.Module):
    """A linear map, plus a perceptron that starts at zero."""

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int) -> None:
        super().__init__()
        widths = [inputs, *(check_count("each hidden width", width) for width in hidden)]
        layers = [layer for pair in itertools.pairwise(widths) for layer in (nn.Linear(*pair), nn.SiLU())]
        self.linear = nn.Linear(inputs, outputs)
        self.perceptron = nn.Sequential(*layers, last := nn.Linear(widths[-1], outputs, bias=False))
        nn.init.normal_(self.linear.weight, std=0.1 / math.sqrt(inputs))
        nn.init.zeros_(self.linear.bias)
        nn.init.zeros_(last.weight)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.linear(inputs) + _PERCEPTRON_GAIN * self.perceptron(inputs)
