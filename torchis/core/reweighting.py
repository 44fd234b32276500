"""Weights with their extremes tamed: less variance, at the price of a bias."""

import math

import torch
from torch import Tensor

from ..runtime.arguments import check_positive
from ..runtime.operations import SMALL
from .weights import Weights, WeightsLike, as_weights

_LOG_RANGE, _HALVINGS = 700.0, 34  # of float64, nearly; and enough to find an exponent to float32's precision


def clip_weights(log_weights: WeightsLike, upper: float) -> Weights:
    r""":math:`\min(w_i, c)`. The bound ``upper`` is on the weights, not on their logarithms.

    Example:
        >>> tis.clip_weights(torch.tensor([1.0, 100.0]).log(), 10).log.exp()
        tensor([ 1., 10.])
    """
    return Weights._adopt(as_weights(log_weights).log.clamp(max=math.log(check_positive("upper", upper))))


def truncate_weights(log_weights: WeightsLike) -> Weights:
    r""":math:`\min(w_i, \sqrt n\, \bar w)`, whose variance is finite and whose bias fades as n grows (Ionides, 2008).

    Example:
        >>> tis.truncate_weights(torch.tensor([1.0, 1.0, 1.0, 9.0]).log()).log.exp()
        tensor([1., 1., 1., 6.])
    """
    weights = as_weights(log_weights)
    return Weights._adopt(weights.log.minimum(weights.log_mean + math.log(weights.n) / 2))


def exponent_for_ess(log_weights: Tensor, ess: float | Tensor) -> Tensor:
    r"""The largest :math:`\beta \le 1` for which the weights :math:`w_i^\beta` have that ESS. Float64, ``[*batch]``.

    The search is on :math:`\log \beta`, so it assumes no scale. Where too many weights are zero for any exponent to
    reach ``ess``, the result is tiny but above zero.
    """
    log = log_weights.detach().double()
    zero = log.new_zeros(log.shape[1:])
    if (untempered := Weights._adopt(log).ess >= ess).all():
        return zero + 1
    low, log = zero - _LOG_RANGE, (log - log.amax(0)).unsqueeze(1)  # the largest weight is 1 at every exponent
    halvings = max((SMALL // (2 * log.numel())).bit_length() - 1, 1)  # at once: few weights take no longer than one
    cuts = torch.arange(1, 2**halvings, device=log.device).reshape(-1, *[1] * low.ndim).double()
    for turn in range(1, math.ceil(_HALVINGS / halvings) + 1):
        width = _LOG_RANGE / 2 ** (turn * halvings)
        tempered = (low.add(cuts, alpha=width).exp_() * log).exp_()
        low = low.add((tempered.sum(0).square_() >= ess * tempered.square_().sum(0)).sum(0), alpha=width)
    return low.exp().masked_fill(untempered, 1)
