"""A model's log p(x, z) for fixed examples, as a function of z, evaluated in chunks."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from ..approximation.density import finite_or_zero
from ..approximation.low_rank import LowRank
from ..core.densities import check_density_shape
from ..core.shapes import join_chunks
from ..core.supports import is_discrete
from ..core.trees import map_tensors, select, tensors
from ..core.weights import as_float_tensor
from ..models.protocol import GenerativeModel, LatentModel, check_proposal
from ..runtime.precision import Precision, fast_math
from ..targets.climbing import Places
from ..targets.coordinates import Coordinates
from ..targets.float64 import call_in_float64
from ..targets.path import forgiving, value_and_gradient
from .gradients import Gradients, Guarded
from .noise import NoiseModel, NoisePrior

# oneDNN builds and keeps a kernel for each number of rows, at some megabytes a model. So a gradient's rows, which
# come in every number, are padded to a multiple of this, or of less if a chunk has not so many such sizes.
ROWS_A_SIZE, _SIZES = 128, 8
_FEW_ROWS = 64  # with fewer, watching for operations to swap costs more than it saves


@dataclass(frozen=True, eq=False)
class Joint:
    """``model(x, z)``, seen by the model ``rows`` draws at a time. Index it to keep or repeat some examples.

    ``precision`` is that of the forward pass. With ``bfloat16_backward``, the backward pass is in bfloat16 regardless.
    With ``whitening``, a position is the unconstrained latents whitened by it. With ``float64``, the
    model is computed in that type.
    """

    model: LatentModel
    x: Any
    support: Constraint | None
    coordinates: Coordinates
    rows: int
    precision: Precision = "float32"
    bfloat16_backward: bool = False
    gradients: Gradients = "usual"
    whitening: LowRank | None = None
    float64: bool = False

    def __len__(self) -> int:
        return len(self.x if isinstance(self.x, Tensor) else tensors(self.x)[0])

    @property
    def device(self) -> torch.device:
        return tensors(self.x)[0].device

    def __getitem__(self, index: Tensor | slice) -> "Joint":
        return replace(
            self, x=select(self.x, index), whitening=None if self.whitening is None else self.whitening[index]
        )

    @property
    def has_discrete_sites(self) -> bool:
        if isinstance(self.model, NoiseModel):
            return self.model.smooth_dim < self.model.dim
        return is_discrete(self[:1].proposal())

    @property
    def draws_at_once(self) -> int:
        return self.draws_for(len(self))

    def draws_for(self, examples: int) -> int:
        """How many draws of so many examples fit in a chunk: a power of two, which divides the chains evenly."""
        return 1 << max(self.rows // examples, 1).bit_length() - 1

    def blocks(self, size: int) -> Iterator[slice]:
        """Slices of nearly equal length, at most ``size``, that cover the examples."""
        size = math.ceil(len(self) / math.ceil(len(self) / max(size, 1)))
        return (slice(start, start + size) for start in range(0, len(self), size))

    def proposal(self) -> Distribution:
        return check_proposal(self.model(self.x), len(self))

    def prior(self) -> Distribution | None:
        """p(z) for each example, if the model can tell it."""
        if isinstance(self.model, NoiseModel):
            return (
                self.proposal() if self.model.prior_is_standard else NoisePrior(self.model, self.x, self.draws_at_once)
            )
        if not isinstance(self.model, GenerativeModel):
            return None
        return self.model.latent_prior().expand(torch.Size([len(self)]))

    def at_samples(self, z: Tensor) -> Tensor:
        """log p(x, z) for ``z`` of shape ``[n, batch, *event]``."""
        guarded = self.gradients == "guarded" and z.requires_grad
        density = partial(Guarded.apply, self._at_chunk) if guarded else self._at_chunk
        return join_chunks([density(chunk) for chunk in z.split(self.draws_at_once)])

    def sites(self, z: Tensor) -> dict[str, Tensor]:
        """The value of each site, ``[n, batch, *event]``."""
        if not isinstance(self.model, NoiseModel):
            return {"z": z}
        runs = [self.model.run(self.x, chunk, observing=False) for chunk in z.split(self.draws_at_once)]
        return {name: join_chunks([run.unflatten(run.values[name]) for run in runs]) for name in runs[0].values}

    def _at_chunk(self, z: Tensor) -> Tensor:
        x, (draws, examples) = self.x, z.shape[:2]
        if z.requires_grad and z.device.type == "cpu":
            more_draws, more_examples = _padded_shape(draws, examples, self.rows)
            x = map_tensors(lambda leaf: _pad(leaf, 0, more_examples), x) if more_examples > examples else x
            z = _pad(_pad(z, 0, more_draws), 1, more_examples)
        if self.float64:
            values = call_in_float64(self.model, x, z).to(z.dtype if z.is_floating_point() else torch.float32)
        else:
            with fast_math(self.precision) if draws * examples >= _FEW_ROWS else nullcontext():
                values = self.model(x, z if isinstance(self.model, NoiseModel) else z.clone())  # it may write in place
        check_density_shape("model(x, z)", values, z.shape, len(self.coordinates.event_shape))
        values = as_float_tensor(values if values.shape == (draws, examples) else values[:draws, :examples])
        # One constant from NumPy makes a float32 model's density float64, and the fits need a single dtype.
        return values.to(z.dtype) if z.dtype in (torch.float32, torch.float64) else values

    def __call__(self, position: Tensor) -> Tensor:
        """The same as a density on flat, unconstrained vectors ``[n, batch, d]``."""
        z, log_jacobian = self.to_samples(position)
        return self.at_samples(z) + log_jacobian

    def to_samples(self, position: Tensor) -> tuple[Tensor, Tensor | float]:
        """The latents, and the log Jacobian of the map."""
        if self.whitening is None:
            return self.coordinates.to_samples(position)
        z, log_jacobian = self.coordinates.to_samples(self.whitening.color(position))
        return z, log_jacobian + self.whitening.log_det

    def to_position(self, z: Tensor) -> Tensor:
        position = self.coordinates.to_position(z)
        return position if self.whitening is None else self.whitening.whiten(position)

    def differentiate(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Values and gradients at positions that may be wild. They are NaN where the model breaks down."""
        if self.whitening is not None:
            value, gradient = replace(self, whitening=None).differentiate(self.whitening.color(position).contiguous())
            return value + self.whitening.log_det, self.whitening.pull(gradient)
        if len(self) > self.rows:
            parts = [self[block].differentiate(position[:, block]) for block in self.blocks(self.rows)]
            return torch.cat([part[0] for part in parts], 1), torch.cat([part[1] for part in parts], 1)
        density, chunks = partial(forgiving, self), position.split(self.draws_at_once)
        parts = [value_and_gradient(density, chunk, bfloat16_backward=self.bfloat16_backward) for chunk in chunks]
        return join_chunks([part[0] for part in parts]), join_chunks([part[1] for part in parts])

    def with_gradient(self, position: Tensor, active: Places | None = None) -> tuple[Tensor, Tensor]:
        """Values and gradients, as a :class:`BatchedDensity` gives them. Points not ``active`` cost nothing."""
        if active is None:
            return finite_or_zero(*self.differentiate(position))
        value, gradient = torch.full_like(position[..., 0], -math.inf), torch.zeros_like(position)
        found = self[active[1]].with_gradient(position[active].unsqueeze(0))
        value[active], gradient[active] = found[0][0], found[1][0]
        return value, gradient


def _padded_shape(draws: int, examples: int, most_rows: int) -> tuple[int, int]:
    """The least shape that holds so many draws and examples, and has a round number of rows."""
    factors = [1 << power for power in range(min(ROWS_A_SIZE, max(most_rows // _SIZES, 1)).bit_length())]
    shapes = [(_round_up(draws, factor), _round_up(examples, factors[-1] // factor)) for factor in factors]
    shape = min(shapes, key=math.prod)
    return shape if math.prod(shape) <= min(most_rows, 2 * draws * examples) else (draws, examples)


def _round_up(count: int, multiple: int) -> int:
    return count + -count % multiple


def _pad(values: Tensor, axis: int, size: int) -> Tensor:
    """``values``, with the first entry along ``axis`` repeated at its end until there are ``size``."""
    if size == values.shape[axis]:
        return values
    shape = [*values.shape[:axis], size - values.shape[axis], *values.shape[axis + 1 :]]
    return torch.cat([values, values.detach().narrow(axis, 0, 1).expand(shape)], axis)
