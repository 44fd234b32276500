"""The flat, unconstrained vectors that kernels move, and their map to the user's samples."""

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import Constraint

from ..core.densities import Target, sum_event
from ..proposals.supports import bijection
from .frames import Frame


class Coordinates:
    """``position [n, *batch, d]``, through ``frame`` and then onto ``support``, gives ``samples [n, *batch, *event]``.

    A support that torch has no bijection for is left alone; moves out of it are then rejected.
    """

    def __init__(self, event_shape: torch.Size, support: Constraint | None = None, frame: Frame | None = None) -> None:
        self.event_shape = event_shape
        self.frame = frame
        self.transform = None if support is None else bijection(support)
        self._free_shape = event_shape
        if self.transform is not None:
            # A simplex has one free coordinate fewer than entries. Batched bounds would add leading axes.
            shape = self.transform.inverse_shape(event_shape)
            dims = len(event_shape) + self.transform.domain.event_dim - self.transform.codomain.event_dim
            self._free_shape = torch.Size(shape[len(shape) - dims :])

    def to_samples(self, position: Tensor) -> tuple[Tensor, Tensor | float]:
        """The samples, and the log Jacobian of the map."""
        log_jacobian: Tensor | float = 0.0
        if self.frame is not None:
            position, log_jacobian = self.frame.color(position), self.frame.log_det
        free = position.reshape(position.shape[:-1] + self._free_shape)
        if self.transform is None:
            return free, log_jacobian
        samples = self.transform(free)
        change = self.transform.log_abs_det_jacobian(free, samples)
        return samples, log_jacobian + sum_event(change, change.ndim - position.ndim + 1)

    def to_position(self, samples: Tensor) -> Tensor:
        free = samples
        if self.transform is not None:
            # A draw rounded onto the edge of its support would map to infinity.
            edge = -0.9 * torch.tensor(torch.finfo(samples.dtype).tiny, dtype=torch.float64).log().item()
            free = self.transform.inv(samples).nan_to_num(0.0, edge, -edge)
        position = free.reshape(*free.shape[: free.ndim - len(self._free_shape)], self._free_shape.numel())
        return position if self.frame is None else self.frame.whiten(position)


def domain(target: Target, initial: Distribution, support: Constraint | None, *, inherit: bool) -> Constraint | None:
    """The set to integrate over, or None for everything.

    It is ``support``, or else what the target declares, or else (if ``inherit``) what ``initial`` declares.
    """
    if support is None:
        support = _declared(target)
    elif not isinstance(support, Constraint):
        raise TypeError(f"support must be a torch constraint, such as constraints.positive; got {support!r}.")
    if support is None and inherit:
        support = _declared(initial)
    if support is None or _innermost(support) is constraints.real:
        return None
    extra = len(initial.event_shape) - support.event_dim
    return constraints.independent(support, extra) if extra > 0 else support


def _declared(density: Target) -> Constraint | None:
    try:
        support = density.support if isinstance(density, Distribution) else None
    except NotImplementedError:
        return None
    if support is None or constraints.is_dependent(_innermost(support)):
        return None
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if isinstance(support, constraints.MixtureSameFamilyConstraint):
        # Bounds that differ between the components do not describe their union.
        support = _innermost(support)
        return constraints.real if any(isinstance(bound, Tensor) for bound in vars(support).values()) else support
    return support


def _innermost(support: Constraint) -> Constraint:
    while isinstance(support, constraints.independent | constraints.MixtureSameFamilyConstraint):
        support = support.base_constraint
    return support
