"""A deep hierarchical VAE, drawn from the top down."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn import functional

from ..runtime.arguments import check_count, check_values
from ..runtime.value_checks import checking
from .data_layers import ColumnFamily, Columns, Values
from .distributions import cooled
from .heads import Likelihood, OutputHead
from .ladder_blocks import Coarsen, Layer, Refine, Residual
from .ladder_levels import image_grid, levels_for
from .logistic import given_values
from .networks import as_shape, check_example_shape
from .program import Program
from .sites import Sites

_OUTPUT_GAIN = 0.3  # the untrained model then gives little more than the data's own mean and spread


class Ladder(Program):
    r"""A hierarchy :math:`p(z_1)\,p(z_2 \mid z_1) \cdots p(x \mid z_1, \ldots, z_n)` of Gaussian layers.

    One pass up through residual blocks takes features from the data. On the way down, each layer's proposal is its
    prior with a correction from those features (Sønderby et al., 2016; Vahdat and Kautz, 2020). The sites are
    ``"z1"`` at the top, then ``"z2"`` and so on, and each holds its layer standardised by that layer's prior.

    The layers are grouped in levels. For an image, each level halves the sides and is convolutional, and the last
    is dense. Other data has one dense level. ``depth``, ``width`` and ``latent`` are each one number for all
    levels, or a list that starts with the level next to the data and sets how many levels there are.

    Args:
        shape: The number of values in one example, or its shape. An image is ``[height, width]`` or
            ``[channels, height, width]``.
        depth: The stochastic layers of a level, which may be 0.
        width: The features at each point of a level.
        latent: The latents of a layer at each point.
        likelihood: The family of p(x | z). For a table it may list each column's family instead: ``"real"``,
            ``"count"`` or a number of categories.
        classes: For the categorical likelihood, the number of classes.
        components: For the logistic likelihood, the number of logistics in its mixture. By default it is 1.
        gaps: Whether NaN in the data is a missing value. Otherwise it is an error.

    Example:
        >>> model = tis.Ladder((1, 28, 28), depth=(0, 4, 1))
        >>> tis.ELBO()(model, torch.rand(8, 1, 28, 28).bernoulli()).bound.shape
        torch.Size([8])
        >>> model.generate(4, temperature=0.8).sample().shape
        torch.Size([4, 1, 28, 28])
    """

    _skips_spikes = True

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        depth: int | Sequence[int] | None = None,
        width: int | Sequence[int] | None = None,
        latent: int | Sequence[int] | None = None,
        likelihood: Likelihood | Sequence[ColumnFamily] = "bernoulli",
        classes: int | None = None,
        components: int | None = None,
        gaps: bool = False,
    ) -> None:
        super().__init__()
        shape, self._takes_gaps = as_shape(shape), gaps
        self.data = data = _data_layer(shape, likelihood, classes, components)
        levels = levels_for(shape, depth, width, latent, binary=likelihood == "bernoulli")
        first, self._grid = levels[0], image_grid(shape)
        points, pairs = math.prod(self._grid), list(pairwise(levels))
        entries = [Coarsen(data.input_size // points, first.width, self._grid, first.grid, kernel=4)]
        entries += [Coarsen(fine.width, coarse.width, fine.grid, coarse.grid) for fine, coarse in pairs]
        self.up = nn.ModuleList(
            nn.Sequential(entry, *(Residual(level.width, level.grid) for _ in range(max(level.depth // 2, 1))))
            for entry, level in zip(entries, levels, strict=True)
        )
        # The layers' draws add up, so this keeps their sum of the same size at any depth (Child, 2021).
        share = sum(level.depth for level in levels) ** -0.5
        self.top = nn.Parameter(torch.zeros(levels[-1].width))
        self.down = nn.ModuleList(
            nn.ModuleList(Layer(level.width, level.latent, level.grid, share) for _ in range(level.depth))
            for level in levels
        )
        outputs = Refine(first.width, data.output_size // points, first.grid, self._grid, kernel=3, gain=_OUTPUT_GAIN)
        self.exits = nn.ModuleList(
            [
                nn.Sequential(Residual(first.width, first.grid), nn.SiLU(), outputs),
                *(Refine(coarse.width, fine.width, coarse.grid, fine.grid) for fine, coarse in pairs),
            ]
        )
        self.bias = nn.Parameter(torch.zeros(data.output_size))

    @torch.no_grad()
    def initialize(self, x: Tensor) -> Self:
        """Centre the inputs and set the output bias from the examples ``x``. A trained model is left as it is."""
        x = self._checked(x).to(self.bias.device)
        check_count("the number of examples", len(x))
        if not (self.bias.any() or self.top.any()):
            self.bias.copy_(self.data.match(x))
        return self

    def _match_data(self, x: Tensor) -> None:
        """What the trainer calls before its first step."""
        self.initialize(x)

    def _taking_gaps(self) -> Self:
        twin = copy.copy(self)
        twin._takes_gaps = True
        return twin

    def encode(self, batch: Tensor) -> list[list[Tensor]]:
        """The features for each layer of each level, with their channels last."""
        h, features = self.data.inputs(self._checked(batch)), []
        h = h.unflatten(1, (-1, *self._grid))
        for up, layers in zip(self.up, self._levels(), strict=True):
            h = up(h)
            active = functional.silu(h) if layers else h
            features.append([layer.features(active).movedim(1, -1) for layer in layers])
        return features

    def run(self, batch: Tensor, features: list[list[Tensor]], sites: Sites) -> None:
        """Draw the layers from the top down, and observe ``batch`` as the site ``"x"``."""
        likelihood = self._descend(len(batch), features, sites.latent)
        sites.observe("x", likelihood, batch, mask=given_values(likelihood, batch) if self._takes_gaps else None)

    def generate(self, count: int, *, temperature: float = 1.0) -> Distribution:
        """p(x | z) at ``count`` draws from the prior, whose scale in every layer is multiplied by ``temperature``.

        Its ``sample()`` gives new examples. A temperature below 1 makes them more typical and less varied.
        """
        return self._descend(
            check_count("count", count), None, lambda _, prior, __: cooled(prior, temperature, torch.Size())
        )

    def _descend(self, rows: int, features: list[list[Tensor]] | None, draw: Callable[..., Tensor]) -> Distribution:
        h, number = self.top.expand(rows, -1), 0
        for i, layers in reversed(list(enumerate(self._levels()))):
            for j, layer in enumerate(layers):
                number += 1
                h = layer(h, None if features is None else features[i][j].movedim(-1, 1), partial(draw, f"z{number}"))
            h = self.exits[i](h)
        return self.data.distribution(h.flatten(1).to(self.bias.dtype) + self.bias)

    def _levels(self) -> list[list[Layer]]:
        return [list(layers) for layers in self.down]  # type: ignore[call-overload]

    def _checked(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor):
            raise TypeError(f"a Ladder takes one tensor of examples, [batch, *data]; got {type(x).__name__}.")
        check_example_shape(x, self.data.shape)
        x = x.to(self.bias.dtype)
        if checking() and not self._takes_gaps:
            check_values("x", x, allow_neg_inf=False, cure="Fill in those values, or build the Ladder with gaps=True.")
        return x


def _data_layer(
    shape: tuple[int, ...], likelihood: Likelihood | Sequence[ColumnFamily], classes: int | None, components: int | None
) -> Values | Columns:
    if isinstance(likelihood, str) or not isinstance(likelihood, Sequence):
        return Values(OutputHead(likelihood, shape, classes, components))
    if shape != (len(likelihood),) or classes is not None or components is not None:
        raise ValueError(
            f"a list of {len(likelihood)} columns' families needs shape={len(likelihood)}, and neither classes nor "
            f"components; got {list(shape)}, {classes} and {components}."
        )
    return Columns(likelihood)  # type: ignore[arg-type]
