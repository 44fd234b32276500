"""Checked log ratios from logged data, and products with them that stay finite.

The arithmetic is in float64, so that a ratio beyond the range of float32 can still meet a small reward.
"""

import math
from functools import reduce
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..core.weights import as_float_tensor
from ..runtime.checks import check_values, first_index

ArrayLike: TypeAlias = Any  # a tensor, an array, a list, or a column of a data frame
_LARGEST_EXPONENT = 700.0  # that float64 can take


def as_tensor(values: ArrayLike) -> Tensor:
    """A tensor of at least float32."""
    return as_float_tensor(values.to_numpy() if hasattr(values, "to_numpy") else values)


def as_columns(**columns: ArrayLike) -> tuple[list[Tensor], torch.dtype]:
    """The ``columns`` in float64 and in one shape, and the type that a result should have.

    Only a single number is broadcast: ``[n, 1]`` against ``[n]`` would make a plausible but wrong answer.
    """
    tensors = {name: as_tensor(values) for name, values in columns.items()}
    first = next((name for name, tensor in tensors.items() if tensor.ndim), next(iter(tensors)))
    like = tensors[first]
    if not like.ndim or not like.numel():
        raise ValueError(f"{first} has shape {list(like.shape)}; expected at least one row.")
    for name, tensor in tensors.items():
        if tensor.ndim and tensor.shape != like.shape:
            raise ValueError(
                f"{name} has shape {list(tensor.shape)}, but {first} has {list(like.shape)}. Give one value for each "
                "logged action: gather the action's column, or sum the log-probabilities of a vector action."
            )
    dtype = reduce(torch.promote_types, (tensor.dtype for tensor in tensors.values()))
    exact = {n: torch.tensor(v, dtype=torch.float64) for n, v in columns.items() if isinstance(v, float)}
    return [tensor.to(like.device, torch.float64).expand_as(like) for tensor in (tensors | exact).values()], dtype


def as_mask(mask: ArrayLike | None, like: Tensor) -> Tensor:
    """A boolean mask in the shape of ``like``, all true by default."""
    if mask is None:
        return torch.ones_like(like, dtype=torch.bool)
    mask = mask if isinstance(mask, Tensor) else as_tensor(mask)
    if mask.shape != like.shape:
        raise ValueError(f"mask has shape {list(mask.shape)}; expected {list(like.shape)}, true at the real steps.")
    return mask.to(like.device) != 0


def log_ratios(
    log_target: Tensor,
    log_behavior: Tensor,
    mask: Tensor | None = None,
    *,
    names: tuple[str, str] = ("log_target", "log_behavior"),
    validate: bool = True,
) -> Tensor:
    """``log_target - log_behavior``, and 0 wherever ``mask`` is false, whatever is held there."""
    if mask is not None:
        log_target, log_behavior = torch.where(mask, log_target, 0), torch.where(mask, log_behavior, 0)
    if validate:
        impossible = log_behavior.isneginf()
        if impossible.any():
            row, *rest = first_index(impossible)
            raise ValueError(
                f"{names[1]} is -inf at row {row}{f', position {rest}' if rest else ''} ({int(impossible.sum())} in "
                "all): a logged action cannot have zero propensity. Correct the log, or leave that entry out."
            )
        for name, values in zip(names, (log_target, log_behavior), strict=True):
            check_values(name, values, cure="Expected the log-probability of each logged action.")
    return log_target - log_behavior


def where_weighted(name: str, values: Tensor, log_weights: Tensor, *, validate: bool = True) -> Tensor:
    """``values``, and 0 at zero weight. Elsewhere they must be finite."""
    values = values.masked_fill(log_weights.isneginf(), 0)
    if validate:
        check_values(name, values, allow_neg_inf=False)
    return values


def times_weights(values: Tensor, log_weights: Tensor) -> Tensor:
    """``values * exp(log_weights)``, which is 0, with no gradient for the weight, wherever a value is 0."""
    return values * torch.where(values == 0, log_weights.clamp(max=_LARGEST_EXPONENT), log_weights).exp()


def require_in_range(value: Tensor, terms: Tensor, cure: str) -> None:
    """Raise if ``value``, a sum of the rows of ``terms``, has overflowed."""
    if not value.isfinite().all():
        size = terms.detach().abs().nan_to_num(nan=math.inf)
        row = first_index(size == size.max())[0]
        raise ValueError(f"the ratio at row {row} is so large that the result overflows {value.dtype}. {cure}")
