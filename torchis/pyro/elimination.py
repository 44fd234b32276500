"""Summing discrete sites out of a product of tables, and drawing them back, by variable elimination in plates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Categorical

from ..core.weights import Weights

_LARGEST_TABLE = 2**20  # entries for one draw

Plates = frozenset[tuple[int, str]]


@dataclass(frozen=True)
class Table:
    """A log density for every combination of some discrete sites.

    Attributes:
        values: ``[n, *one axis for each of sites, *plate axes]``. All tables have the same number of plate axes.
        plates: The axis and the name of each plate that the table is in.
    """

    values: Tensor
    sites: tuple[str, ...]
    plates: Plates

    def aligned(self, sites: Sequence[str]) -> Tensor:
        """The values with one axis for each of ``sites``, in that order."""
        missing = [site for site in sites if site not in self.sites]
        values = self.values[(slice(None), *[None] * len(missing))]
        order = [*missing, *self.sites]
        return values.movedim([1 + order.index(site) for site in sites], list(range(1, 1 + len(sites))))

    def reduced_to(self, plates: Plates) -> "Table":
        """The product over every plate but ``plates``."""
        kept = {axis for axis, _ in plates}
        axes = [axis for axis in range(1 + len(self.sites) - self.values.ndim, 0) if axis not in kept]
        return Table(self.values.sum(axes, keepdim=True) if axes else self.values, self.sites, plates)

    def at(self, choices: Mapping[str, Tensor], sites: Sequence[str] = ()) -> Tensor:
        """The values at ``choices`` (each ``[n, *plate axes]``) of all but ``sites``, whose axes stay."""
        fixed = [site for site in self.sites if site not in sites]
        values = self.aligned([*fixed, *sites])
        for site in fixed:
            index = choices[site]
            index = index[(slice(None), *[None] * (values.ndim - index.ndim))]
            values = values.take_along_dim(index, 1).squeeze(1)
        return values


class Elimination:
    """Sums the ``sites`` (each with its plates, in the model's order) out of the product of ``tables``.

    Attributes:
        log_total: The log of that sum, ``[n]``.
    """

    def __init__(self, tables: Sequence[Table], sites: Mapping[str, Plates]) -> None:
        self._steps: list[tuple[str, Table]] = []
        # The innermost plates go first, and within them the latest sites, which keeps a chain's tables small.
        for site in sorted(sites, key=lambda name: len(sites[name]))[::-1]:
            plates = sites[site]
            touching = [table for table in tables if site in table.sites]
            others = list(dict.fromkeys(name for table in touching for name in table.sites if name != site))
            if any(not plates <= t.plates for t in touching) or any(not sites[name] <= plates for name in others):
                raise ValueError(f"the elements of site {site!r} are coupled across its plates")
            parts = [table.reduced_to(plates).aligned([site, *others]) for table in touching]
            if math.prod(map(max, zip(*(part.shape[1:] for part in parts), strict=True))) > _LARGEST_TABLE:
                raise ValueError(f"site {site!r} interacts with too many others")
            joint = sum(parts[1:], parts[0])
            self._steps.append((site, Table(joint, (site, *others), plates)))
            summed = Table(Weights(joint.movedim(1, 0), validate=False).log_sum, tuple(others), plates)
            tables = [*(table for table in tables if site not in table.sites), summed]
        self.log_total: Tensor = torch.stack([per_draw(table.values) for table in tables]).sum(0)

    def sample(self) -> dict[str, Tensor]:
        """An exact joint draw of the sites: for each, the index of its value, ``[n, *plate axes]``."""
        choices: dict[str, Tensor] = {}
        for site, table in reversed(self._steps):
            logits = table.at(choices, [site]).movedim(1, -1)
            usable = logits.amax(-1, keepdim=True).isfinite()  # not so at a draw of zero weight
            choices[site] = Categorical(logits=torch.where(usable, logits, 0), validate_args=False).sample()
        return choices


def per_draw(values: Tensor) -> Tensor:
    """The sum over every axis but the first."""
    return values.reshape(len(values), -1).sum(1)
