"""Proposals on a constrained support, by a change of variables from unconstrained vectors."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Categorical,
    Distribution,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    StudentT,
    TransformedDistribution,
    biject_to,
    constraints,
)
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import ReshapeTransform, Transform

from ..core.densities import Proposal, as_distribution, sum_event
from ..runtime.checks import check_positive
from .student import MultivariateStudentT


class _Constrained(TransformedDistribution):
    """A transformed distribution that knows its support; torch's takes a shifted half-line for the whole line."""

    def __init__(self, base: Distribution, support: Constraint) -> None:
        super().__init__(base, [_require_bijection(support)], validate_args=False)
        self._constraint = support

    @property
    def support(self) -> Constraint:
        extra = len(self.event_shape) - self._constraint.event_dim
        return constraints.independent(self._constraint, extra) if extra else self._constraint

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Constrained":
        return _Constrained(self.base_dist.expand(batch_shape), self._constraint)


def constrain(proposal: Proposal, support: Constraint) -> Distribution:
    r"""Map a proposal on the real numbers onto ``support``: :math:`q(T u) = q(u) / |\det T'(u)|`.

    :math:`T` is ``torch.distributions.biject_to(support)``. A simplex of k entries takes k - 1 coordinates.

    Example:
        >>> from torch.distributions import constraints
        >>> q = tis.proposals.constrain(tis.proposals.FullGaussian(2), constraints.simplex)
        >>> q.sample([4]).sum(-1).round(decimals=4)
        tensor([1., 1., 1., 1.])
    """
    return _Constrained(as_distribution(proposal), support)


def bijection(support: Constraint) -> Transform | None:
    """A smooth one-to-one map from unconstrained numbers onto ``support``, or None if torch has none."""
    while isinstance(support, constraints.independent | constraints.MixtureSameFamilyConstraint):
        support = support.base_constraint
    try:
        return biject_to(support)
    except NotImplementedError:
        return None


def _require_bijection(support: Constraint) -> Transform:
    if (transform := bijection(support)) is None:
        raise ValueError(
            f"torch has no smooth one-to-one map onto support={support!r}. Use a continuous constraint such as "
            "constraints.positive, interval or simplex; give a covariance by its corr_cholesky factor and scales."
        )
    return transform


class Chart:
    """Coordinates for events of any shape on any support: unconstrained vectors ``[..., dim]``."""

    def __init__(self, event_shape: torch.Size, support: Constraint | None) -> None:
        self.event_shape, self.support = event_shape, support
        self._map = _require_bijection(constraints.real if support is None else support)
        if self._map.codomain.event_dim > len(event_shape):
            raise ValueError(f"support={support!r} does not fit events of shape {list(event_shape)}.")
        shape = self._map.inverse_shape(event_shape)  # to which batched bounds add leading axes
        dims = len(event_shape) + self._map.domain.event_dim - self._map.codomain.event_dim
        self._free_shape = torch.Size(shape[len(shape) - dims :])
        self.dim = self._free_shape.numel()

    def coordinates(self, x: Tensor) -> Tensor:
        """The coordinates of events ``[..., *event]``."""
        return self._map.inv(x).reshape(*x.shape[: x.ndim - len(self.event_shape)], self.dim)

    def events(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The events at coordinates ``u``, and the log Jacobian of that map."""
        free = u.reshape(u.shape[:-1] + self._free_shape)
        x = self._map(free)
        jacobian = self._map.log_abs_det_jacobian(free, x)
        return x, sum_event(jacobian, len(self._free_shape) - self._map.domain.event_dim)

    def distribution(self, loc: Tensor, tril: Tensor, df: float, logits: Tensor | None = None) -> Distribution:
        """A Student-t in these coordinates (a Gaussian if ``df`` is infinite), as a distribution of events.

        With ``logits``, the last batch axis holds the components of a mixture.
        """
        base: Distribution
        if not self._free_shape:
            loc, scale = loc[..., 0], tril[..., 0, 0]
            base = Normal(loc, scale) if df == math.inf else StudentT(df, loc, scale)
        elif df == math.inf:
            base = MultivariateNormal(loc, scale_tril=tril)
        else:
            base = MultivariateStudentT(df, loc, tril)
        if logits is not None:
            base = MixtureSameFamily(Categorical(logits=logits), base)
        if len(self._free_shape) > 1:
            base = TransformedDistribution(base, ReshapeTransform(torch.Size([self.dim]), self._free_shape))
        return base if self.support is None else _Constrained(base, self.support)


def check_df(df: float) -> float:
    """Return ``df``, if it is above zero; infinity stands for a Gaussian."""
    return df if df == math.inf else check_positive("df", df)
