"""Resampling: indices drawn in proportion to the weights."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..runtime.checks import check_choice, check_count
from ..runtime.seeds import seeded
from .weights import Weights, WeightsLike, as_weights, require_mass


def resample(
    weights: WeightsLike, m: int | None = None, *, method: str = "systematic", seed: int | None = None
) -> Tensor:
    """Draw ``m`` indices (``n`` by default) for each batch element. Shape ``[m, *batch]``.

    Example:
        >>> tis.resample(tis.Weights(torch.tensor([0.25, 0.75]).log()), 4)
        tensor([0, 1, 1, 1])
    """
    weights = as_weights(weights)
    m = weights.n if m is None else check_count("m", m)
    check_choice("method", method, ["systematic"])
    require_mass(weights, "resample")
    with seeded(seed):
        return systematic(weights, m)


def systematic(weights: Weights, m: int, offset: Tensor | None = None) -> Tensor:
    """Systematic resampling with no checks and no wait for the device, for hot loops.

    ``offset`` is uniform on [0, 1), of shape ``[*batch]``. Where every weight is zero, the indices are 0.
    """
    options: dict[str, Any] = {"dtype": torch.float64, "device": weights.log.device}
    offset = torch.rand(weights.batch_shape, **options) if offset is None else offset.double()
    return _invert_cdf(weights, (torch.arange(m, **options) + offset.unsqueeze(-1)) / m)


def _invert_cdf(weights: Weights, levels: Tensor) -> Tensor:
    """The draws at ``levels`` (``[*batch, m]``) of the cumulative weights, never one of zero weight."""
    cdf = weights.detach().normalized.movedim(0, -1).contiguous().cumsum(-1, dtype=torch.float64)
    total = cdf[..., -1:].contiguous()
    last = torch.searchsorted(cdf, total).clamp(max=weights.n - 1)
    return torch.searchsorted(cdf, levels * total, right=True).minimum(last).movedim(-1, 0)


def take(samples: Any, index: Tensor) -> Any:
    """Gather draws ``[n, *batch, *event]`` at ``index`` (``[m, *batch]``), from a tensor or a dict of them."""
    if isinstance(samples, Mapping):
        return {name: take(value, index) for name, value in samples.items()}
    if index.ndim == 1:
        return samples[index]
    event = samples.shape[index.ndim :]
    return samples.gather(0, index.reshape(index.shape + (1,) * len(event)).expand(index.shape + event))
