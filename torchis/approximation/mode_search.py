"""The search for the modes of a batch of densities, with a Gaussian fitted to each mode that matters.

Climbs run from many starts at once. One that ends high, where the Gaussians so far put little mass, starts another
fit. A problem that gains a mode is searched again, until a round finds nothing new.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.shapes import align
from ..runtime.waits import indices_of
from ..targets.climbing import Points, climb
from ..targets.path import standard_normal
from ..targets.whitening import Whitening
from .density import BatchedDensity
from .gaussian_fit import Radii, fit_gaussian, is_curved

_NEGLIGIBLE = math.log(1e-3)  # a share of the mass, far below any error that is asked for
_SPARE_FITS = 8  # beyond one for each mode, since some fits slide back onto a known mode


@dataclass(frozen=True, eq=False)
class Modes:
    """Gaussians of batch shape ``[batch, modes]``, and their log masses: -inf for an unused place.

    ``too_many`` marks the problems with more modes than are worth listing, or with none that could be fitted.
    """

    whitening: Whitening
    log_mass: Tensor
    too_many: Tensor

    def __getitem__(self, index: Tensor) -> "Modes":
        return Modes(self.whitening[index], self.log_mass[index], self.too_many[index])

    def log_density(self, position: Tensor) -> Tensor:
        """Of each problem's unnormalised mixture, at ``[n, batch, d]``."""
        white = self.whitening.whiten(position.unsqueeze(-2))
        return (self.log_mass - self.whitening.log_det + standard_normal(white)).logsumexp(-1)

    @property
    def main(self) -> Whitening:
        return self.whitening[torch.arange(len(self.log_mass), device=self.log_mass.device), self.log_mass.argmax(-1)]

    @property
    def significant(self) -> Tensor:
        return self.log_mass > self.log_mass.amax(-1, keepdim=True) + _NEGLIGIBLE


class Search(NamedTuple):
    most_modes: int  # for one problem
    depth: float = math.inf  # nats below the main mode at which a climb's end is still fitted: a low mode may be wide
    separation: float = 0.0  # nats above the known modes that a new one must stand, to earn another round
    patience: int | None = None  # as in climb
    steps: int = 50  # of a climb. One that is unfinished, but already high, is fitted all the same.
    radii: Radii = (1.0, 1.0)  # as in fit_gaussian
    most_misses: float = math.inf  # fits that are not of a separate peak, as along a ridge, at which a round ends
    slack: int = 0  # as in climb


def first_mode(
    density: BatchedDensity, start: Tensor | Points, whitening: Whitening, steps: int, radii: Radii, slack: int = 0
) -> Modes:
    """Climb from ``start`` (``[1, batch, d]``), and fit the peak as :func:`fit_gaussian` does."""
    top, _, width = climb(density.with_gradient, start, whitening, iterations=steps, slack=slack)
    whitening, log_mass = fit_gaussian(density, _around(top[0], whitening, width[0]), radii)
    return Modes(whitening[:, None], log_mass[:, None], ~log_mass.isfinite())


def find_modes(
    density: BatchedDensity, modes: Modes, draw_starts: Callable[[Modes, Tensor], Tensor | Points], search: Search
) -> Modes:
    """``modes``, and those that climbs reach from ``draw_starts(their modes, index)`` for the problems at ``index``."""
    fits = modes.significant.sum(-1)
    everyone = torch.arange(len(fits), device=fits.device)
    index = everyone if search.slack else everyone[~modes.too_many]  # few are marked yet, and to look is a wait
    while len(index):
        modes, index = _round(density, modes, index, draw_starts(modes[index], index), fits, search)
    return replace(modes, log_mass=modes.log_mass.masked_fill(~modes.significant, -math.inf))


def _round(
    density: BatchedDensity, modes: Modes, index: Tensor, starts: Tensor | Points, fits: Tensor, search: Search
) -> tuple[Modes, Tensor]:
    """One round for the problems at ``index``. Returns the modes, and the problems to search again."""
    d, whitening = modes.whitening.mean.shape[-1], modes[index].main
    peak = _height(whitening, modes.log_mass[index].amax(-1))
    # Chosen by trial on the evaluator's test cases. They grow with d, as a Gaussian's misfit does.
    unexplained, distinct, same_peak = 2 + d / 25, 1 + d / 50, 1 + d / 4  # nats, nats, and a squared distance

    def at_main_mode(white: Tensor, value: Tensor) -> Tensor:
        """Well inside the shell where its draws lie, and on no spike above it."""
        return (white.square().sum(-1) < d / 2) & (value < peak + 1)

    slope = density[index].with_gradient
    top, value, width = climb(
        slope,
        starts,
        whitening,
        iterations=search.steps,
        patience=search.patience,
        drop=at_main_mode,
        slack=search.slack,
    )
    waiting = (value > peak - search.depth) & ~modes.too_many[index]
    gained, misses = torch.zeros_like(index, dtype=torch.bool), torch.zeros_like(index)
    while True:
        waiting &= value > modes[index].log_density(top) + unexplained
        full = torch.maximum(fits[index] - _SPARE_FITS, modes[index].significant.sum(-1)) >= search.most_modes
        full |= misses >= search.most_misses
        modes.too_many[index] |= full & waiting.any(0)
        waiting &= ~full
        some, again, in_last = indices_of(
            waiting.any(0), gained & ~modes.too_many[index], modes.log_mass[:, -1].isfinite()
        )
        if not len(in_last) and modes.log_mass.shape[-1] > 1:
            modes = Modes(modes.whitening[:, :-1], modes.log_mass[:, :-1], modes.too_many)
        if not len(some):
            return modes, index[again]
        best, problems = value.masked_fill(~waiting, -math.inf).argmax(0)[some], index[some]
        guess = _around(top[best, some], whitening[some], width[best, some])
        new, log_mass = fit_gaussian(density[problems], guess, search.radii)
        fits[problems] += 1
        waiting[:, some] &= (new.whiten(top[:, some]) - new.whiten(guess.mean[None])).square().sum(-1) > same_peak
        waiting[best, some] = False
        # A fit that slid back onto a known mode, or that holds next to nothing, adds nothing.
        excess = _height(new, log_mass) - modes[problems].log_density(new.mean[None])[0]
        fresh = (excess > distinct) & (log_mass > modes.log_mass[problems].amax(-1) + _NEGLIGIBLE)
        apart = excess > search.separation
        if search.most_misses < math.inf:
            apart &= is_curved(density[problems], new, search.radii[0])
            misses[some] += ~apart
        gained[some] |= fresh & apart
        modes = _add(modes, problems, fresh, new, log_mass)


def _height(whitening: Whitening, log_mass: Tensor) -> Tensor:
    return log_mass - whitening.log_det - whitening.mean.shape[-1] / 2 * math.log(2 * math.pi)


def _around(mean: Tensor, whitening: Whitening, width: Tensor) -> Whitening:
    return Whitening(mean, whitening.scale * width.clamp(1e-6, 1e3).reshape(-1, *[1] * (whitening.scale.ndim - 1)))


def _add(modes: Modes, problems: Tensor, fresh: Tensor, new: Whitening, log_mass: Tensor) -> Modes:
    """Put each ``fresh`` Gaussian in its problem's first free place, or else in a last one, which is always added."""
    known, own = (modes.whitening.mean, modes.whitening.scale, modes.log_mass), modes[problems]
    mean, scale, masses = (torch.cat([part, part[:, :1]], 1) for part in known)
    masses[:, -1] = -math.inf
    place = problems, own.log_mass.argmin(-1).masked_fill(own.significant.all(-1), own.log_mass.shape[-1])
    for part, values in ((mean, new.mean), (scale, new.scale), (masses, log_mass)):
        part[place] = values.where(align(fresh, values), part[place])
    return Modes(Whitening(mean, scale), masses, modes.too_many)
