"""The two ends of a network: examples made into its inputs, and its outputs made into their likelihood."""

import itertools
import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent
from torch.nn import functional

from .heads import OutputHead
from .mixed_cells import MixedCells

#: "real", "count", or a number of categories.
ColumnFamily: TypeAlias = Literal["real", "count"] | int

LOGISTIC_SCALE = math.sqrt(3) / math.pi  # gives a variance of 1
_LEAST_SCALE = 0.01  # of a column's spread; it bounds the density at a value that many rows share
_LINEAR_RANGE = 3.0  # a network sees values beyond this many spreads on a logarithmic scale
_INTENSITY_GAIN = 3.0  # brings centred intensities to a variance near 1


def _squashed(standard: Tensor) -> Tensor:
    return _LINEAR_RANGE * (standard.nan_to_num() / _LINEAR_RANGE).asinh()


def filled_with_means(x: Tensor) -> Tensor:
    """The examples ``x``, with each NaN replaced by the mean of that value in the others."""
    return x.where(~x.isnan(), x.nanmean(0).nan_to_num())


class Values(nn.Module):
    """For examples whose values are all of one family. A network sees a missing value as its mean."""

    def __init__(self, head: OutputHead) -> None:
        super().__init__()
        self.head, self.shape = head, head.shape
        self.input_size, self.output_size = math.prod(head.shape), math.prod(head.shape) * head.per_value
        self.centre, self.spread = nn.Buffer(torch.zeros(head.shape)), nn.Buffer(torch.ones(head.shape))

    def match(self, x: Tensor) -> Tensor:
        """Take the units of the examples ``x``, and return the constant outputs that fit them best."""
        centre, spread, outputs = self.head.standardize(filled_with_means(x))
        self.centre.copy_(centre)
        self.spread.copy_(spread)
        return outputs.flatten()

    def inputs(self, x: Tensor) -> Tensor:
        """``[rows, input_size]``."""
        standard = ((x - self.centre) / self.spread).flatten(1)
        return _INTENSITY_GAIN * standard.nan_to_num() if self.head.of_intensities else _squashed(standard)

    def distribution(self, outputs: Tensor) -> Distribution:
        """The likelihood that ``[rows, output_size]`` describe."""
        return self.head(outputs)


class Columns(nn.Module):
    """For the rows of a table, where each column has a family of its own, as in :class:`MixedCells`.

    The outputs are the numbers' centres, then their scales, then the categories' logits.
    """

    def __init__(self, columns: Sequence[ColumnFamily]) -> None:
        super().__init__()
        numbers = [j for kind in ("real", "count") for j, family in enumerate(columns) if family == kind]
        categories = sorted((family, j) for j, family in enumerate(columns) if isinstance(family, int) and family > 0)
        if not columns or len(numbers) + len(categories) != len(columns):
            raise ValueError(f"each column must be 'real', 'count' or a number of categories; got {list(columns)}.")
        self._reals, self._numbers = list(columns).count("real"), len(numbers)
        self._groups = [(len(list(group)), size) for size, group in itertools.groupby(size for size, _ in categories)]
        self.shape, self.output_size = (len(columns),), 2 * len(numbers) + sum(size for size, _ in categories)
        self.input_size = self.output_size - len(numbers) + len(columns)
        self.order = nn.Buffer(torch.tensor([*numbers, *(j for _, j in categories)]), persistent=False)
        self.centre, self.spread = nn.Buffer(torch.zeros(len(numbers))), nn.Buffer(torch.ones(len(numbers)))

    def match(self, x: Tensor) -> Tensor:
        """Take the columns' units from the rows ``x``, and return outputs that give the categories their shares."""
        numbers = self._split(x)[0]
        centre = numbers.double().nanmean(0).nan_to_num()
        spread = (numbers - centre).square().nanmean(0).sqrt()
        self.centre.copy_(centre)
        self.spread.copy_(spread.where(spread > 1e-6 * centre.abs(), 1))
        shares = [(hot.sum(0) + 0.5).log() for hot in self._standardized(x)[1]]
        logits = [(share - share.mean(-1, keepdim=True)).flatten() for share in shares]
        return torch.cat([self.centre.new_zeros(2 * self._numbers), *logits])

    def inputs(self, x: Tensor) -> Tensor:
        """``[rows, input_size]``: the numbers, the categories, and which cells are empty."""
        standard, hot = self._standardized(x)
        return torch.cat([_squashed(standard), *(each.flatten(1) for each in hot), x.isnan()], 1)

    def distribution(self, outputs: Tensor) -> Distribution:
        """The likelihood that ``[rows, output_size]`` describe."""
        n = self._numbers
        loc, scale = self.centre + self.spread * outputs[:, :n], self.spread * self._scale(outputs[:, n : 2 * n])
        return Independent(MixedCells(loc, scale, self._reals, self._split_logits(outputs), self.order), 1)

    def _scale(self, outputs: Tensor) -> Tensor:
        """In units of a column's spread."""
        return _LEAST_SCALE + LOGISTIC_SCALE / math.log(2) * functional.softplus(outputs)

    def _standardized(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The numbers, and each group of categories one-hot: all zero for an empty cell or an unseen category."""
        numbers, *groups = self._split(x.to(self.centre.dtype))
        hot = [
            (group[..., None] == torch.arange(size, device=x.device)).to(numbers.dtype)
            for group, (_, size) in zip(groups, self._groups, strict=True)
        ]
        return (numbers - self.centre) / self.spread, hot

    def _split(self, x: Tensor) -> Sequence[Tensor]:
        return x[:, self.order].split([self._numbers, *(count for count, _ in self._groups)], 1)

    def _split_logits(self, outputs: Tensor) -> list[Tensor]:
        _, *groups = outputs.split([2 * self._numbers, *(count * size for count, size in self._groups)], 1)
        return [group.unflatten(1, shape) for group, shape in zip(groups, self._groups, strict=True)]
