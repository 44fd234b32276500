"""Mixtures of distributions from different families."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, constraints

from ..core.densities import Proposal, as_distribution, log_prob
from ..core.resampling import take
from ..core.weights import Weights, as_float_tensor


class Mixture(Distribution):
    r"""The mixture :math:`\sum_j \alpha_j q_j` of distributions that share only their event shape.

    Their supports may differ: each adds nothing outside its own. Draws are not reparameterised.

    Args:
        components: Distributions, or modules that return one. Their batch shapes broadcast.
        shares: The proportions :math:`\alpha_j`, of shape ``[len(components)]``; equal by default.

    Example:
        >>> from torch.distributions import Exponential, Uniform
        >>> q = tis.proposals.Mixture([Uniform(-1.0, 0.0), Exponential(1.0)], [0.25, 0.75])
        >>> q.log_prob(torch.tensor([-2.0, -0.5])).exp()
        tensor([0.0000, 0.2500])
    """

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, components: Sequence[Proposal], shares: Tensor | Sequence[float] | None = None) -> None:
        parts = as_components(components)
        batch = torch.Size(np.broadcast_shapes(*(part.batch_shape for part in parts)))
        self.components = tuple(part if part.batch_shape == batch else part.expand(batch) for part in parts)
        if not isinstance(shares, Tensor):
            shares = torch.tensor([1.0] * len(parts) if shares is None else shares, dtype=torch.float64)
        shares = as_float_tensor(shares)
        if shares.shape != (len(parts),) or not ((shares >= 0).all() and 0 < shares.sum() < torch.inf):
            raise ValueError(
                f"shares must be {len(parts)} finite proportions, none negative and not all 0; got {shares.tolist()}."
            )
        self.shares = shares / shares.sum()
        super().__init__(batch, parts[0].event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        """The components' support if they share one; torch has no constraint for a union."""
        try:
            first, *others = (part.support for part in self.components)
            if first is not None and all(other is first for other in others):
                return first
        except NotImplementedError:
            pass
        return constraints.dependent(event_dim=len(self.event_shape))

    @property
    def mean(self) -> Tensor:
        means = torch.stack([part.mean for part in self.components], -1)
        return (means * self.shares.to(means)).sum(-1)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Mixture":
        return Mixture([part.expand(batch_shape) for part in self.components], self.shares)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        n = torch.Size(sample_shape).numel()
        choice = Categorical(self.shares.detach()).sample(torch.Size([n, *self.batch_shape]))
        # Each component makes only as many draws as are taken from it, and they are dealt out in order.
        pool: list[Tensor] = []
        index, start = torch.zeros_like(choice), 0
        for j, part in enumerate(self.components):
            chosen = choice == j
            count = max(int(chosen.sum(0).max()), 1)
            pool.append(part.sample(torch.Size([count])))
            index = torch.where(chosen, start + chosen.cumsum(0) - 1, index)
            start += count
        draws = torch.cat(pool)
        return take(draws, index.to(draws.device)).reshape(self._extended_shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        parts = torch.stack([log_prob(part, value) for part in self.components], -1)
        return Weights((parts + self.shares.log().to(parts)).movedim(-1, 0), validate=False).log_sum

    def __repr__(self) -> str:
        return f"Mixture({list(self.components)}, shares={self.shares.tolist()})"


def defensive(proposal: Proposal, wide: Proposal, *, share: float = 0.1) -> Mixture:
    r"""``proposal`` with a share :math:`\alpha` of ``wide`` mixed in (Hesterberg, 1995).

    No weight then exceeds :math:`1/\alpha` times what it would be under ``wide`` alone, such as the prior.

    Example:
        >>> from torch.distributions import Normal
        >>> q = tis.proposals.defensive(Normal(0.0, 0.1), Normal(0.0, 1.0), share=0.2)
        >>> bool(tis.importance_sample(Normal(0.0, 1.0), q, 1000).weights.log.exp().max() < 5.001)
        True
    """
    if not 0 < share < 1:
        raise ValueError(f"share must lie between 0 and 1; got {share}.")
    return Mixture([proposal, wide], [1 - share, share])


def as_components(proposals: Sequence[Proposal]) -> list[Distribution]:
    """The distributions of several proposals, which must have one event shape."""
    if isinstance(proposals, Distribution) or not len(proposals):
        raise ValueError("expected a list of at least one proposal.")
    parts = [as_distribution(proposal) for proposal in proposals]
    if len({part.event_shape for part in parts}) > 1:
        raise ValueError(
            f"the proposals have event shapes {[list(part.event_shape) for part in parts]}; they must agree. "
            "If a last axis is the event, wrap that distribution in Independent(..., 1)."
        )
    return parts
