"""Flat, unconstrained coordinates for events of any shape on any continuous support."""

import math
from functools import reduce

import torch
from torch import Tensor
from torch.distributions import CatTransform, Distribution, Transform, biject_to, constraints, identity_transform
from torch.distributions.constraints import Constraint

from ..core.densities import Target
from ..core.drawn_support import drawn_support, is_periodic
from ..core.shapes import sum_event
from ..core.supports import check_support, if_bounded, innermost, known_support, with_event_dims
from .whitening import Whitening


def bijection(support: Constraint) -> Transform | None:
    """A smooth one-to-one map from unconstrained numbers onto ``support``, or None if torch has none."""
    base = innermost(support)
    if isinstance(base, constraints.stack) and base.dim == -1 and not any(part.event_dim for part in base.cseq):
        base = constraints.cat(base.cseq, -1)  # the same set, whose Jacobian torch gives the shape that it declares
    try:
        return biject_to(base)
    except NotImplementedError:
        return None


def require_bijection(support: Constraint) -> Transform:
    """:func:`bijection`, or an error that says what to use instead."""
    if (transform := bijection(support)) is None:
        raise ValueError(
            f"torch has no smooth one-to-one map onto support={support!r}. Use a continuous constraint such as "
            "constraints.positive, interval or simplex; give a covariance by its corr_cholesky factor and scales."
        )
    return transform


def mappable(support: Constraint | None) -> Constraint | None:
    """``support``, if it has a :func:`bijection`."""
    return None if support is None or bijection(support) is None else support


def to_real_line(transform: Transform, samples: Tensor, *, finite: bool = True) -> Tensor:
    """The inverse of ``transform``. With ``finite``, an edge maps a tenth short of where ``exp`` would underflow."""
    free, edge = transform.inv(samples), -0.9 * math.log(torch.finfo(samples.dtype).tiny)
    return free.nan_to_num(0.0, edge, -edge) if finite else free


def rounded_away(transform: Transform, free: Tensor) -> Tensor:
    """Where round-off puts the image of ``free`` so near an edge that it no longer tells where it came from."""
    returned = (transform.inv(transform(free)) - free).abs() < 1
    return sum_event(~returned, transform.domain.event_dim) > 0


class Coordinates:
    """The map between a ``position`` ``[..., dim]`` and ``samples`` ``[..., *event]`` on ``support``.

    Attributes:
        transform: The bijection onto the support; None if there is no support, and the map only reshapes.
        free_shape: The shape of an event before that bijection. A simplex has one coordinate fewer than entries.
        whitening: For samples with no support: the position is the samples whitened by this.
    """

    def __init__(
        self, event_shape: torch.Size, support: Constraint | None = None, whitening: Whitening | None = None
    ) -> None:
        check_support(support, len(event_shape))
        self.event_shape, self.support, self.whitening = event_shape, support, whitening
        self.transform = None if support is None else require_bijection(support)
        self.free_shape = torch.Size(event_shape)
        if self.transform is not None:
            shape = self.transform.inverse_shape(event_shape)  # to which batched bounds add leading axes
            dims = len(event_shape) + self.transform.domain.event_dim - self.transform.codomain.event_dim
            self.free_shape = torch.Size(shape[len(shape) - dims :])
        self.dim = self.free_shape.numel()

    def to_samples(self, position: Tensor) -> tuple[Tensor, Tensor | float]:
        """The samples, and the log Jacobian of the map."""
        if self.whitening is not None:
            return self.whitening.color(position).reshape(position.shape[:-1] + self.free_shape), self.whitening.log_det
        free = position if len(self.free_shape) == 1 else position.reshape(position.shape[:-1] + self.free_shape)
        if self.transform is None:
            return free, 0.0
        return _with_log_jacobian(self.transform, free, position.ndim - 1)

    def at_edge(self, position: Tensor) -> Tensor:
        """Whether round-off presses each position's sample against an edge of the support."""
        if self.transform is None:
            return torch.zeros_like(position[..., 0], dtype=torch.bool)
        lost = rounded_away(self.transform, position.reshape(position.shape[:-1] + self.free_shape))
        return sum_event(lost, lost.ndim - position.ndim + 1) > 0

    def to_position(self, samples: Tensor, *, finite: bool = True) -> Tensor:
        """The position. That of a sample on the edge of the support is far off, or infinite if not ``finite``."""
        free = samples if self.transform is None else to_real_line(self.transform, samples, finite=finite)
        position = free.reshape(*free.shape[: free.ndim - len(self.free_shape)], self.dim)
        return position if self.whitening is None else self.whitening.whiten(position)


def _with_log_jacobian(transform: Transform, free: Tensor, batch_dims: int) -> tuple[Tensor, Tensor]:
    """The image of ``free``, and the log Jacobian summed over all but the first ``batch_dims`` axes."""
    if (
        not isinstance(transform, CatTransform)
        or transform.event_dim
        or not batch_dims - free.ndim <= transform.dim < 0
    ):
        samples = transform(free)
        log_jacobian = transform.log_abs_det_jacobian(free, samples)
        return samples, sum_event(log_jacobian, log_jacobian.ndim - batch_dims)
    # Mixed constraints. Torch slices each part three times, and its gradient then takes as long as a small model's.
    parts, log_jacobians = list(free.split(list(transform.lengths), transform.dim)), []
    for place, own in enumerate(transform.transforms):
        if own is not identity_transform:
            parts[place], log_jacobian = _with_log_jacobian(own, parts[place], batch_dims)
            log_jacobians.append(log_jacobian)
    total = reduce(torch.add, log_jacobians) if log_jacobians else free.new_zeros(free.shape[:batch_dims])
    return torch.cat(parts, transform.dim), total


def domain(target: Target, initial: Distribution, support: Constraint | None, *, inherit: bool) -> Constraint | None:
    """The set to integrate over, or None for everything.

    It is ``support``, or else what the target declares, or else (if ``inherit``) where ``initial`` draws. A periodic
    target has no support of its own: it takes any turn that ``initial`` gives, or else the one that it draws from.
    """
    event_dims = len(initial.event_shape)
    check_support(support, event_dims)
    inherited = drawn_support(initial) if inherit else None
    if support is None and isinstance(target, Distribution) and is_periodic(target):
        support = (if_bounded(inherited) or drawn_support(target)) if inherit else None
    else:
        support = if_bounded(support or known_support(target) or inherited)
    return None if support is None else with_event_dims(support, event_dims)
