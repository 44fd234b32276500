"""Weighted samples: what every sampler returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..runtime.checks import check_values
from .estimate import Estimate, log_mean_estimate
from .report import Report
from .resampling import resample, take
from .verdict import diagnose
from .weights import Weights, WeightsLike, as_float_tensor, as_weights, require_mass


@dataclass(frozen=True, eq=False)
class Lineage:
    """Which of ``count`` independent sources each draw descends from. ``index`` is ``[n, *batch]``.

    Copies made by resampling carry no new information, so standard errors treat each family as one draw.
    """

    index: Tensor
    count: int


@dataclass(frozen=True, eq=False, repr=False, init=False)
class WeightedSamples:
    """Draws, their importance weights, and what follows from them.

    Args:
        samples: A tensor ``[n, *batch, *event]``, or a dict of such tensors.
        weights: Their log-weights, ``[n, *batch]``.
        log_evidence: By default, the log of the mean weight, with its error for independent draws.
        report: By default, the verdict of :func:`diagnose`.
        lineage: For draws that are not independent.

    Example:
        >>> s = tis.WeightedSamples(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 3.0]).log())
        >>> s.expectation(lambda x: x).value
        tensor(0.7500)
    """

    samples: Any
    weights: Weights
    log_evidence: Estimate
    report: Report
    lineage: Lineage | None

    def __init__(
        self,
        samples: Tensor | Mapping[str, Tensor],
        weights: WeightsLike,
        *,
        log_evidence: Estimate | None = None,
        report: Report | None = None,
        lineage: Lineage | None = None,
    ) -> None:
        weights = as_weights(weights)
        named = samples if isinstance(samples, Mapping) else {"samples": samples}
        for name, value in named.items():
            check_leading_shape(name, value, weights)
        vars(self).update(
            samples=samples,
            weights=weights,
            log_evidence=log_mean_estimate(weights) if log_evidence is None else log_evidence,
            report=diagnose(weights) if report is None else report,
            lineage=lineage,
        )

    def expectation(self, f: Callable[[Any], Tensor], *, self_normalized: bool = True) -> Estimate:
        r"""Estimate :math:`E[f]` under the target. ``f`` maps the samples to ``[n, *batch, *shape]``.

        The self-normalised estimate is :math:`\sum_i W_i f_i`, with a bias of order :math:`1/n`. The direct one,
        :math:`\frac1n \sum_i w_i f_i`, is unbiased, but needs a normalised target.
        """
        require_mass(self.weights, "take an expectation")
        values = self._values(f)
        shape = self.weights.log.shape + (1,) * (values.ndim - self.weights.log.ndim)
        normalized = self.weights.normalized.reshape(shape)
        value = (normalized * values).sum(0)
        terms = (normalized * (values - value if self_normalized else values)).detach()
        if self.lineage is not None:
            index = self.lineage.index.reshape(shape).expand_as(terms)
            terms = terms.new_zeros(self.lineage.count, *terms.shape[1:]).scatter_add(0, index, terms)
        count = len(terms)
        stderr = terms.std(0) * math.sqrt(count) if count > 1 else torch.full_like(value, math.inf)
        if not self_normalized:
            scale = self.weights.log_mean.reshape(shape[1:]).exp()
            value, stderr = value * scale, stderr * scale.detach()
        return Estimate(value, stderr, degrees_of_freedom=count - 1, report=self.report)

    def _values(self, f: Callable[[Any], Tensor]) -> Tensor:
        """``f`` at the samples. It never sees a draw of zero weight, where it may be undefined."""
        log = self.weights.log
        samples, zero = self.samples, log.isneginf()
        if zero.any():
            own = torch.arange(len(log), device=log.device).reshape(-1, *[1] * (log.ndim - 1))
            samples = take(samples, torch.where(zero, log.argmax(0), own))
        values = as_float_tensor(f(samples))
        check_leading_shape("f(samples)", values, self.weights)
        values = values.masked_fill(zero.reshape(zero.shape + (1,) * (values.ndim - zero.ndim)), 0)
        check_values("f(samples)", values, allow_neg_inf=False)
        return values

    def resample(
        self, m: int | None = None, *, method: str = "systematic", seed: int | None = None
    ) -> "WeightedSamples":
        """``m`` equally weighted draws. The log evidence, its error and the report are kept."""
        index = resample(self.weights, m, method=method, seed=seed)
        lineage = Lineage(index, self.weights.n)
        if self.lineage is not None:
            lineage = Lineage(take(self.lineage.index, index), self.lineage.count)
        return WeightedSamples(
            take(self.samples, index),
            self.weights.log_mean.expand(index.shape),
            log_evidence=self.log_evidence,
            report=self.report,
            lineage=lineage,
        )

    def __repr__(self) -> str:
        batch = self.weights.batch_shape
        summary = f"batch_shape={list(batch)}" if batch else f"log_evidence={self.log_evidence}"
        return f"{type(self).__name__}(n={self.weights.n}, {summary}, {self.report.verdict})"


def check_leading_shape(name: str, value: Tensor, weights: Weights) -> None:
    if value.shape[: weights.log.ndim] != weights.log.shape:
        raise ValueError(
            f"{name} has shape {list(value.shape)}; expected it to begin with {list(weights.log.shape)}, "
            "the shape of the weights. Draws come first, then the batch."
        )
