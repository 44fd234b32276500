"""What the search for modes and the Gaussian fit ask of a target."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import Protocol, Self

import torch
from torch import Tensor

from ..targets.climbing import Places


class BatchedDensity(Protocol):
    """A log density for each of a batch of problems, on unconstrained vectors ``[n, batch, d]``."""

    def __getitem__(self, index: Tensor) -> Self:
        """The problems at ``index``."""

    def with_gradient(self, position: Tensor, active: Places | None = None) -> tuple[Tensor, Tensor]:
        """Values and gradients; -inf and 0 where either is not finite. Points not ``active`` may be skipped."""


def finite_or_zero(value: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """A density of zero, with no gradient, wherever the density or its gradient broke down."""
    finite = (value + gradient.square().sum(-1)).abs() < math.inf
    return value.where(finite, -math.inf), gradient.where(finite.unsqueeze(-1), 0)


@dataclass(frozen=True, eq=False)
class WholeBatch:
    """A target that can only be given its whole batch. Problems outside ``index`` are given ``filler`` [*batch, d]."""

    differentiate: Callable[[Tensor], tuple[Tensor, Tensor]]
    filler: Tensor
    index: Tensor | EllipsisType = ...

    def __getitem__(self, index: Tensor) -> "WholeBatch":
        if self.filler.ndim == 1:  # the only problem there is
            return self
        return replace(self, index=torch.arange(self.filler[..., 0].numel(), device=index.device)[self.index][index])

    def with_gradient(self, position: Tensor, active: Places | None = None) -> tuple[Tensor, Tensor]:
        if self.filler.ndim == 1:  # a single problem
            if active is None or len(active[0]) == len(position):
                values, gradients = self.differentiate(position.squeeze(1).clone())
                return finite_or_zero(values.unsqueeze(1).to(position), gradients.unsqueeze(1))
            values, gradients = self.differentiate(position[active])
            value = position.new_full(position.shape[:2], -math.inf).index_put_(active, values.to(position))
            return finite_or_zero(value, torch.zeros_like(position).index_put_(active, gradients))
        value, gradient = torch.full_like(position[..., 0], -math.inf), torch.zeros_like(position)
        rows = slice(None) if active is None else active[0].unique_consecutive()
        whole = self.filler.reshape(-1, position.shape[-1]).repeat(len(value[rows]), 1, 1)
        whole[:, self.index, :] = position[rows]
        values, gradients = self.differentiate(whole.view(-1, *self.filler.shape))
        value[rows] = values.reshape(whole.shape[:2])[:, self.index].to(value)
        gradient[rows] = gradients.reshape(whole.shape)[:, self.index, :]
        return finite_or_zero(value, gradient)
