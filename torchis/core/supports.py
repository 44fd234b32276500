"""What a distribution's declared support says about it, and moving draws inside one.

A declared support needs care. It may be missing, or depend on values that torch cannot name. That of a mixture admits
only the points that *all* its components share. Ask here, and not of ``distribution.support``.
"""

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, transform_to
from torch.distributions.constraints import Constraint

from ..runtime.seeds import seeded
from .shapes import sum_event
from .weights import as_float_tensor

_Dependent = type(constraints.dependent)  # torch.compile cannot trace constraints.is_dependent


def known_support(density: object) -> Constraint | None:
    """A set that holds all the mass of a distribution, which may be everything. None if it declares none."""
    support = _declared(density)
    if support is None or isinstance(base := innermost(support), _Dependent):
        return None
    wrapper = support
    while isinstance(wrapper, constraints.independent):
        wrapper = wrapper.base_constraint
    if wrapper is base:
        return support
    # A mixture. Bounds that differ between its components do not describe their union.
    union = constraints.real if _has_tensor_bounds(base) else base
    return with_event_dims(union, support.event_dim)


def support_of(density: object) -> Constraint | None:
    """:func:`known_support`, but None also where that is everything."""
    return if_bounded(known_support(density))


def support_moves(distribution: Distribution) -> bool:
    """Whether the support depends on the parameters, as a uniform's does."""
    support = _declared(distribution)
    return support is not None and _has_tensor_bounds(innermost(support))


def is_discrete(distribution: Distribution) -> bool:
    """Whether the distribution says that its density is with respect to counting."""
    support = if_bounded(_declared(distribution))
    return support is not None and support.is_discrete


def _declared(density: object) -> Constraint | None:
    try:
        return density.support if isinstance(density, Distribution) else None
    except NotImplementedError:
        return None


def _has_tensor_bounds(support: Constraint) -> bool:
    return any(isinstance(bound, Tensor) for bound in vars(support).values())


def innermost(support: Constraint) -> Constraint:
    """The constraint inside those that ``Independent`` and ``MixtureSameFamily`` wrap around it."""
    while isinstance(support, constraints.independent | constraints.MixtureSameFamilyConstraint):
        support = support.base_constraint
    return support


def if_bounded(support: Constraint | None) -> Constraint | None:
    """``support``, if it can be checked and leaves something out."""
    if support is None or (base := innermost(support)) is constraints.real or isinstance(base, _Dependent):
        return None
    return support


def with_event_dims(support: Constraint, event_dims: int) -> Constraint:
    """``support`` as one condition on a whole event of so many axes."""
    extra = event_dims - support.event_dim
    return constraints.independent(support, extra) if extra > 0 else support


def check_support(support: Constraint | None, event_dims: int) -> None:
    """Raise unless a user's ``support`` is None, or a constraint that fits events of so many axes."""
    if support is None:
        return
    if not isinstance(support, Constraint):
        raise TypeError(f"support must be a torch constraint, such as constraints.positive; got {support!r}.")
    if support.event_dim > event_dims:
        raise ValueError(
            f"support={support!r} is on {support.event_dim} event axes, but the draws have {event_dims}. "
            "Wrap their distribution in Independent(..., 1)."
        )


def confine(
    x: Tensor, support: Constraint | None, event_dims: int, *, source: Distribution | None = None
) -> tuple[Tensor, Tensor | None]:
    """``x`` with the points outside ``support`` moved inside, and a mask of them (None if there can be none).

    The mask has no event axes. NaN is left alone, so that it is reported and not taken for zero weight.
    ``source`` is a distribution on ``support``, needed for a support that torch cannot map onto.
    """
    support = if_bounded(support)
    if support is None:
        return x, None
    outside = ~support.check(x)
    if isinstance(innermost(support), constraints.stack):  # whose check keeps an axis of the event
        outside = sum_event(outside, outside.ndim - x.ndim + support.event_dim) > 0
    outside = outside & (sum_event(x.isnan(), support.event_dim) == 0)
    mask = outside.reshape(outside.shape + (1,) * support.event_dim)
    moved = torch.where(mask, point_inside(x, support, source).detach().to(x.dtype), x)
    return moved, sum_event(outside, event_dims - support.event_dim) > 0


def point_inside(x: Tensor, support: Constraint, source: Distribution | None = None) -> Tensor:
    """Some point of ``support``, in the shape of one of its events in ``x``."""
    base = innermost(support)
    # A constraint for each coordinate may count its events as scalars, and still needs the axis that it runs along.
    along = base.dim % x.ndim if isinstance(base, constraints.cat) else x.ndim
    zeros = x.new_zeros(x.shape[min(x.ndim - support.event_dim, along) :])
    if base is constraints.boolean or (base.is_discrete and base.event_dim == 0):
        return zeros + getattr(base, "lower_bound", getattr(base, "upper_bound", 0))
    try:
        transform = transform_to(support)
        return transform(as_float_tensor(x.new_zeros(transform.inverse_shape(zeros.shape))))
    except NotImplementedError:
        if source is None:  # any draw that passes will do
            flat = x.reshape(-1, *zeros.shape)
            return flat[support.check(flat).to(torch.uint8).argmax()]
        with seeded(0):
            return source.sample()
