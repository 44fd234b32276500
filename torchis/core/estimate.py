"""A number with its error bar."""

import math
from dataclasses import KW_ONLY, dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .lineage import Lineage, error_of_sum
from .report import Report
from .weights import Weights, as_float_tensor


class Interval(NamedTuple):
    """The ends of a confidence interval."""

    lower: Tensor
    upper: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A Monte Carlo estimate and its standard error, of the same shape.

    Attributes:
        value: The estimate. It is differentiable where the method is.
        stderr: Its standard error; infinite where the draws cannot tell.
        degrees_of_freedom: Of the standard error. It is finite when that comes from a few replicates.
        report: The verdict on this estimate, where the method gives one of its own.

    Example:
        >>> tis.Estimate(torch.tensor(1.0), torch.tensor(0.1)).interval(0.95)
        Interval(lower=tensor(0.8040), upper=tensor(1.1960))
    """

    value: Tensor
    stderr: Tensor
    _: KW_ONLY
    degrees_of_freedom: float = math.inf
    report: Report | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", as_float_tensor(self.value))
        object.__setattr__(self, "stderr", as_float_tensor(self.stderr))

    def interval(self, level: float = 0.95) -> Interval:
        """The central confidence interval: the value, give or take a Student-t multiple of the error."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as in 0.95; got {level}.")
        half = _student_multiple(level, self.degrees_of_freedom) * self.stderr
        unknown = half.isinf()
        return Interval(
            (self.value - half).masked_fill(unknown, -math.inf),
            (self.value + half).masked_fill(unknown, math.inf),
        )

    def __float__(self) -> float:
        return float(self.value.detach())

    def __str__(self) -> str:
        if self.value.numel() != 1:
            return f"{self.value.detach()} ± {self.stderr.detach()}"
        value, stderr = self.value.item(), self.stderr.item()
        digits = 6
        if 0 < stderr < math.inf and 0 < abs(value) < math.inf:
            digits = min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(stderr)) + 2, 2), 9)
        return f"{value:#.{digits}g} ± {stderr:.2g}"

    def __repr__(self) -> str:
        warning = "" if self.report is None or self.report.reliable.all() else f", {self.report.verdict}"
        return f"Estimate({self}{warning})"


def _student_multiple(level: float, degrees_of_freedom: float) -> float:
    """The t with P(|T| < t) = level."""
    if degrees_of_freedom > 1e4:
        return NormalDist().inv_cdf((1 + level) / 2)
    # With T = sqrt(ν) tan θ, the angle has density cos^(ν-1) θ on a finite range.
    nu = max(degrees_of_freedom, 1)
    edges = np.linspace(0, math.pi / 2, 20001)
    mass = np.cumsum(np.cos((edges[1:] + edges[:-1]) / 2) ** (nu - 1))
    return math.sqrt(nu) * math.tan(np.interp(level, np.append(0, mass / mass[-1]), edges))


def log_mean_estimate(weights: Weights, lineage: Lineage | None = None) -> Estimate:
    r"""The log of the mean weight. For independent draws, its delta-method error is :math:`cv / \sqrt{n - 1}`."""
    stderr, freedom = error_of_sum(weights.detach().normalized, lineage)
    log_mean = weights.log_mean
    return Estimate(log_mean, stderr.masked_fill(log_mean.isneginf(), math.inf), degrees_of_freedom=freedom)
