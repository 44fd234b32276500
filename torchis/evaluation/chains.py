"""What an annealing method is asked for, and what it gives back for a block of examples."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..annealing.engine import anneal
from ..core.resampling import systematic, take
from ..core.shapes import align
from ..core.weights import Weights
from ..diagnostics.logger import TensorBoardLogger
from ..kernels.kernel import Kernel, Tuning
from ..targets.path import Path, State

CHECKED_DRAWS = 4  # of each posterior, which are kept for the checks even if none is asked for
_PARTING_MOVES = 6  # after resampling, so that the copies of a chain differ


@dataclass(frozen=True)
class Settings:
    """With ``steps`` None, a pilot sizes each run to reach ``stderr``, or if ``budgeted``, what a set effort allows."""

    chains: int
    steps: int | None
    stderr: float
    budgeted: bool = False
    logger: TensorBoardLogger | None = None
    posterior_draws: int = 0

    @property
    def kept_draws(self) -> int:
        return self.posterior_draws or CHECKED_DRAWS


@dataclass(frozen=True, eq=False)
class Chains:
    """Independent, unbiased estimates of each example's p(x), and what else is known about them.

    Attributes:
        log_weights: ``[chains, batch]``. The rest are ``[batch]``.
        acceptance: The kernel's mean acceptance.
        log_cross_check: An estimate from other draws, which is unlikely to be much above the truth.
        variance: Of the log of the mean weight, as the pilot foresaw it; 0 if it did not say.
        log_upper: From annealing back from an exact posterior draw; NaN if there was none.
        draws: Equally weighted posterior draws, flattened, ``[draws, size, batch]``.
    """

    log_weights: Tensor
    acceptance: Tensor
    log_cross_check: Tensor
    variance: Tensor
    log_upper: Tensor
    draws: Tensor

    @classmethod
    def empty(cls, settings: Settings, like: Tensor, size: int) -> "Chains":
        """Room for ``len(like)`` examples with latents of ``size`` entries, to be filled by :meth:`put`."""
        none = torch.full_like(like, -math.inf)
        zero = torch.zeros_like(like)
        draws = like.new_zeros(settings.kept_draws, size, len(like))
        return cls(none.repeat(settings.chains, 1), zero, none, zero.clone(), torch.full_like(like, math.nan), draws)

    def put(self, index: Tensor | slice, other: "Chains") -> None:
        for name, values in vars(self).items():
            values[..., index] = getattr(other, name).to(values)


def run_chains(
    path: Path,
    kernel: Kernel,
    betas: Sequence[float],
    tuning_at: Callable[[float], Tuning],
    settings: Settings,
    *,
    repeats: int = 1,
    exact: Tensor | None = None,
    leave: Callable[[State], Tensor | float] = lambda _: 0.0,
) -> Chains:
    """Anneal forward and, given an ``exact`` draw for each batch element, back from that too.

    Each weight that comes back is the mean of ``repeats`` chains, or of more if each posterior draw is to have a
    chain of its own. If ``betas`` end below 1, the weights take the last step without a move. If they start above 0,
    ``leave`` gives the log-weight of the rest of the way back.
    """
    n = settings.chains * max(repeats, math.ceil(settings.posterior_draws / settings.chains))
    run = anneal(path, kernel, betas, tuning_at, path.start(n), logger=settings.logger)
    log_weights = run.log_weights
    if betas[-1] < 1:
        log_weights = (log_weights + (1 - betas[-1]) * run.state.log_ratio).masked_fill(
            log_weights.isneginf(), -math.inf
        )
        betas = [*betas, 1.0]
    chains = Chains.empty(settings, log_weights[0], path.initial.event_shape.numel())
    chains.log_weights[:] = Weights(log_weights.unflatten(0, (-1, settings.chains)), validate=False).log_mean
    chains.acceptance[:] = run.trace.acceptance.mean(0)
    state = run.state.take(equally_weighted(log_weights, settings.kept_draws))
    for _ in range(_PARTING_MOVES if settings.posterior_draws else 0):
        state = kernel._move(state, path, 1.0, tuning_at(1.0)).state
    chains.draws[:] = path.samples(state).reshape(*state.log_target.shape, -1).mT
    if exact is not None:
        back = anneal(path, kernel, betas[::-1], tuning_at, path.enter(exact.expand(n, *exact.shape)))
        chains.log_upper[:] = -Weights(back.log_weights + leave(back.state)).log_mean
    return chains


def equally_weighted(log_weights: Tensor, n: int) -> Tensor:
    """Indices ``[n, batch]`` by systematic resampling, shuffled so that any few of them are a fair sample."""
    index = systematic(Weights(log_weights, validate=False), n)
    return index.gather(0, torch.rand(index.shape, device=index.device).argsort(0))


def part_of(values: Tensor | None, index: Tensor) -> Tensor | None:
    """``values`` at ``index``, if there are any."""
    return None if values is None else values[index]


def resample_into(
    kept: dict[str, Tensor], values: dict[str, Tensor], log_weights: Tensor, log_total: Tensor, n: int
) -> None:
    """Keep ``n`` equally weighted draws of a stream, of which these are the latest. ``log_total`` includes them."""
    index = equally_weighted(log_weights, n)
    replaced = torch.rand(index.shape, device=index.device) < (log_weights.logsumexp(0) - log_total).exp()
    for name, value in values.items():
        new = take(value, index)
        kept[name] = torch.where(align(replaced, new), new, kept.get(name, new))
