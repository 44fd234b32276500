"""Adaptive importance sampling: fit the proposal on pilot draws, freeze it, then sample afresh."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from ..core.densities import Proposal, Target, own_log_prob
from ..core.drawn_support import is_periodic
from ..core.reweighting import exponent_for_ess
from ..core.samples import WeightedSamples
from ..core.supports import is_discrete
from ..core.weights import Weights, require_mass
from ..proposals.em import fit_mixture, fit_student_t
from ..runtime.arguments import check_choice, check_count, check_positive
from ..runtime.progress import progress_bar
from ..runtime.seeds import seeded
from ..runtime.torch_modes import evaluating, sampling_mode
from ..targets.coordinates import Coordinates, domain, mappable
from .dropped_mass import HeaviestDraws
from .plain import importance_sample
from .scored_draws import matched, weigh

_ESS_SHARE = 0.3  # of the draws that have weight: each round moves only as far as keeps this many
_BATCH, _LEAST_PILOT, _PER_DIMENSION = 256, 2000, 100  # draws a round; a refit keeps 30 effective ones a dimension
_PATIENCE = 3  # rounds that needed no tempering before the fit is frozen, since one may be luck

# From a proposal to its draws, their tempered weights, and whether those needed no tempering.
_Pilot = Callable[[Distribution], tuple[Tensor, Weights, bool]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdaptedSamples(WeightedSamples):
    """:class:`WeightedSamples` from :func:`adaptive_importance_sample`.

    Attributes:
        proposal: What they were drawn from: a distribution or, after gradient steps, the trained module.
    """

    proposal: Proposal


def adaptive_importance_sample(
    target: Target,
    initial: Proposal,
    n: int,
    *,
    method: Literal["moments", "em", "gradient"] = "moments",
    rounds: int | None = None,
    pilot_size: int | None = None,
    components: int = 4,
    df: float = 5.0,
    lr: float = 0.05,
    support: Constraint | None = None,
    chunk_size: int | None = None,
    checks: bool = True,
    seed: int | None = None,
    progress: bool = True,
) -> AdaptedSamples:
    r"""Fit a proposal to the target, starting from ``initial``, and take ``n`` weighted draws from it.

    Each round draws from the present proposal and raises the weighted likelihood :math:`\sum_i W_i \log q(x_i)`,
    which favours proposals that cover the target. While the weights are poor they are tempered, so the proposal
    travels by safe steps. The pilot draws are thrown away, and the estimate of Z is unbiased. No gradient of the
    target is needed. A mode that ``initial`` never reaches stays unseen. If the fit drops one that the pilots
    did reach, the report has the finding ``missed_peak``.

    Args:
        initial: A distribution, or a module that returns one.
        method: ``"moments"`` fits one Student-t by weighted moments, and ``"em"`` a mixture of them. ``"gradient"``
            trains a copy of the module ``initial``, such as a flow, with Adam, and leaves it in evaluation mode.
        rounds: The most refits (50 by default), or the number of gradient steps (300).
        pilot_size: The draws in each round. By default 256 for gradient steps, and 2,000 or more for refits.
        components: The size of the mixture, for ``"em"``.
        df: The degrees of freedom of a refit. ``math.inf`` gives Gaussians, and plain moment matching.
        lr: Adam's first rate, which falls to zero.

    The other arguments are those of :func:`importance_sample`. Refits are mapped onto ``support``.

    Example:
        >>> from torch.distributions import Normal
        >>> s = tis.adaptive_importance_sample(Normal(8.0, 0.01), Normal(0.0, 1.0), 1000)
        >>> s.report.verdict, round(s.proposal.mean.item(), 2)
        ('reliable', 8.0)
    """
    check_count("n", n)
    by_gradient = check_choice("method", method, ["moments", "em", "gradient"]) == "gradient"
    rounds = check_count("rounds", (300 if by_gradient else 50) if rounds is None else rounds)
    with seeded(seed):
        with sampling_mode(), evaluating(target, initial), progress_bar(rounds, "adapting", enabled=progress) as bar:
            start = matched(initial, target, "initial")
            if pilot_size is None:
                pilot_size = _BATCH if by_gradient else max(_LEAST_PILOT, _PER_DIMENSION * start.event_shape.numel())
            check_count("pilot_size", pilot_size, least=10)
            heaviest = HeaviestDraws()

            def pilot(distribution: Distribution) -> tuple[Tensor, Weights, bool]:
                draws, log_weights = weigh(target, distribution, pilot_size, support, chunk_size)
                heaviest.add(draws, log_weights)
                bar.update()
                return draws.samples, *_tempered(log_weights)

            proposal: Proposal
            if by_gradient:
                proposal = _train(initial, target, pilot, rounds, check_positive("lr", lr))
            else:
                fit = partial(fit_mixture, components=components, progress=False) if method == "em" else fit_student_t
                coordinates = Coordinates(start.event_shape, _domain(target, start, support))
                proposal = _refit(start, coordinates, partial(fit, df=df, support=coordinates.support), pilot, rounds)
        s = importance_sample(
            target, proposal, n, support=support, chunk_size=chunk_size, checks=checks, progress=progress
        )
        with sampling_mode():
            report = s.report.with_findings(*heaviest.findings(matched(proposal, target), s))
    return AdaptedSamples(s.samples, s.weights, s.log_evidence, report, proposal=proposal)


def _tempered(log_weights: Tensor) -> tuple[Weights, bool]:
    exponent = exponent_for_ess(log_weights, _ESS_SHARE * (log_weights > -math.inf).sum(0))
    return Weights(exponent * log_weights.double()), bool((exponent == 1).all())


def _domain(target: Target, start: Distribution, support: Constraint | None) -> Constraint | None:
    """The support to fit on. A function is only known to be defined where ``start`` draws."""
    if is_discrete(start):
        raise ValueError("only continuous proposals can be refitted; for a discrete one, use method='gradient'.")
    return mappable(domain(target, start, support, inherit=not isinstance(target, Distribution) or is_periodic(target)))


def _refit(
    proposal: Distribution, coordinates: Coordinates, fit: Callable[..., Distribution], pilot: _Pilot, rounds: int
) -> Distribution:
    arrived = 0
    for _ in range(rounds):
        samples, weights, untempered = pilot(proposal)
        # A fit cannot place draws that round-off put on the edge.
        on_edge = ~coordinates.to_position(samples.double(), finite=False).isfinite().all(-1)
        weights = Weights(weights.log.masked_fill(on_edge, -math.inf))
        require_mass(weights, "adapt the proposal")
        proposal = fit(samples, weights)
        arrived += untempered
        if arrived == _PATIENCE:
            break
    return proposal


def _train(initial: Proposal, target: Target, pilot: _Pilot, steps: int, lr: float) -> nn.Module:
    if not isinstance(initial, nn.Module) or not any(p.requires_grad for p in initial.parameters()):
        raise TypeError("method='gradient' needs a module with parameters to train, such as proposals.FullGaussian.")
    module = copy.deepcopy(initial)
    optimizer = torch.optim.Adam(module.parameters(), lr, betas=(0.9, 0.99))
    for step in range(steps):
        with torch.enable_grad():
            distribution = matched(module, target)
        samples, weights, _ = pilot(distribution)
        with torch.enable_grad():
            # The score has mean zero, so taking 1/n from each weight adds no bias, and removes all the noise when
            # the proposal is exact.
            normalized = weights.normalized
            loss = -((normalized - normalized.mean(0)) * own_log_prob(distribution, samples)).sum()
            loss.backward()
        nn.utils.clip_grad_norm_(module.parameters(), 10.0)
        optimizer.param_groups[0]["lr"] = lr * (1 - step / steps)
        optimizer.step()
        optimizer.zero_grad()
    return module
