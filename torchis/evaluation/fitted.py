"""The default method: fit Gaussians to each posterior, of full rank or of low, and anneal from there."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..approximation.gaussian_fit import widen
from ..approximation.low_rank import fit_low_rank
from ..approximation.mode_search import Modes
from ..core.densities import own_log_prob, sample
from ..core.weights import Weights
from ..runtime.precision import has_fast_bfloat16
from ..runtime.waits import indices_of
from ..targets.climbing import Places
from ..targets.path import standard_normal
from ..targets.whitening import Whitening
from .by_mode import anneal_by_mode
from .chains import Chains, Settings, part_of
from .defensive import defensive
from .joint import Joint
from .search_starts import FEW_DIMENSIONS, all_modes, encoder_bulk, encoder_mode
from .unfitted import tuned

# Where no other reason is given, these were chosen by trial on the reference model and the cases of tests/evaluation.
_BENT = 0.1  # the variance of the part of the whitened gradient that no Gaussian explains
_PRIOR_DRAWS, _NEAR_PRIOR_ESS = 512, 8  # a posterior is near the prior if so many of its draws are worth so many
FULL_RANK_DIMENSIONS = 96  # above this, a low rank is tried first: it takes some 400 gradients, and a full one 8d
# A low rank is poor if what a full one could remove of its misfit is twice the rest, and this much for each dimension.
# Annealing it away would then take more gradients than the full fit.
_POOR_FIT = 1 / 64
_MOST_FULL_RANK_DIMENSIONS, _ENTRIES = 4096, 2**20  # such fits are made for so many matrix entries, or one, at a time
_EVEN_SHARE = 0.7  # spread over many directions, a nonlinearity adds so much of its usual variance to the weights
_MASS_DRAWS = 32
_DENSE_GROWTH = 2.0  # less than is usual in widen, since the pilot widens a dense start again
_LARGEST_GRADIENT_ERROR = 0.1  # the squared error of a whitened gradient, past which it is too coarse to be worth it

_Job = tuple[Tensor, Callable[[Joint, Settings, Tensor | None], Chains]]


def fitted(joint: Joint, settings: Settings, exact: Tensor | None = None) -> Chains:
    """The default method. ``exact`` holds a posterior draw for each example, to anneal back from."""
    if joint.gradients == "none" or joint.has_discrete_sites:
        return tuned(joint, settings, exact)
    if (d := joint.coordinates.dim) <= FULL_RANK_DIMENSIONS:
        return _from_full_rank(joint, settings, exact)
    start = encoder_bulk(joint)
    fast = _rounded(joint, start)
    fit, misfit = fit_low_rank(fast, start)
    poor = (~(misfit.offset + misfit.odd < 2 * misfit.even + _POOR_FIT * d)) & (d <= _MOST_FULL_RANK_DIMENSIONS)
    refit, rest = indices_of(poor, ~poor)
    jobs: list[_Job] = [(index, _from_full_rank) for index in refit.split(max(_ENTRIES // d**2, 1))]
    if len(rest):
        whitened = replace(fast, whitening=fit)[rest]
        jobs.insert(
            0,
            (
                rest,
                lambda _, settings, exact: _from_low_rank(whitened, _EVEN_SHARE * misfit.even[rest], settings, exact),
            ),
        )
    return _in_parts(joint, jobs, settings, exact, misfit.total)


def _from_full_rank(joint: Joint, settings: Settings, exact: Tensor | None) -> Chains:
    modes = encoder_mode(joint)
    fast = _rounded(joint, modes.whitening[:, 0])
    modes = all_modes(fast, modes)
    nonlinearity = _widen_all(fast, modes)
    bent = modes.too_many | ((modes.log_mass.softmax(-1) * nonlinearity).sum(-1) > _BENT)
    return _from_modes(fast, modes, nonlinearity, _near_the_prior(joint, bent), settings, exact)


def _from_low_rank(joint: Joint, misfit: Tensor, settings: Settings, exact: Tensor | None) -> Chains:
    """In the coordinates of ``joint``, the first mode is standard normal. Any others are fitted there by a diagonal."""
    white = misfit.new_empty(_MASS_DRAWS, len(joint), joint.coordinates.dim).normal_()
    log_mass = Weights._adopt(
        (joint(white) - standard_normal(white)).nan_to_num(-math.inf, -math.inf, -math.inf)
    ).log_mean
    standard = Whitening(torch.zeros_like(white[0]), torch.ones_like(white[0]))
    modes = all_modes(joint, Modes(standard[:, None], log_mass[:, None], ~log_mass.isfinite()))
    first = (modes.whitening.mean == 0).all(-1) & (modes.whitening.scale == 1).all(-1)
    nonlinearity = _widen_all(joint, modes, ~first).where(~first, misfit[:, None])
    return _from_modes(joint, modes, nonlinearity, torch.zeros_like(modes.too_many), settings, exact)


def _from_modes(
    joint: Joint, modes: Modes, nonlinearity: Tensor, near: Tensor, settings: Settings, exact: Tensor | None
) -> Chains:
    """Anneal from the modes, or from the prior if there are too many, or sample posteriors ``near`` the prior."""
    direct = near & modes.log_mass.isfinite().any(-1) & (settings.steps is None)
    unfit = (modes.too_many | near) & ~direct
    fit, plain, rest = indices_of(~unfit & ~direct, direct, unfit)
    exactly = partial(replace, precision="float32", bfloat16_backward=False)
    jobs: list[_Job] = [
        (fit, lambda part, *given: anneal_by_mode(part, modes[fit], nonlinearity[fit], *given)),
        (plain, lambda part, *given: defensive(exactly(part), modes[plain], *given)),
        (rest, lambda part, *given: tuned(exactly(part), *given)),
    ]
    chains = _in_parts(joint, jobs, settings, exact, modes.log_mass[:, 0])
    chains.log_cross_check[:] = chains.log_cross_check.maximum(modes.log_mass.amax(-1))
    return chains


def _in_parts(joint: Joint, jobs: list[_Job], settings: Settings, exact: Tensor | None, like: Tensor) -> Chains:
    """Give each part of the examples to its own method. The first has the logger."""
    chains = Chains.empty(settings, like, joint.coordinates.event_shape.numel())
    for index, method in jobs:
        if len(index):
            chains.put(index, method(joint[index], settings, part_of(exact, index)))
            settings = replace(settings, logger=None)
    return chains


def _widen_all(joint: Joint, modes: Modes, chosen: Tensor | None = None) -> Tensor:
    """Turn each fit, or each ``chosen``, into a start, in place. Returns how far from Gaussian it is, or else 0."""
    used, nonlinearity = modes.log_mass.isfinite(), torch.zeros_like(modes.log_mass)
    if chosen is None and used.shape[-1] == 1:  # hardly any is unused, and to look is a wait
        place: Places = torch.arange(len(used), device=used.device), torch.zeros_like(used[:, 0], dtype=torch.long)
    else:
        place = (used if chosen is None else used & chosen).nonzero(as_tuple=True)
    if len(place[0]):
        widened = partial(widen, growth=_DENSE_GROWTH) if modes.whitening.dense else widen
        starts, nonlinearity[place] = widened(joint[place[0]], modes.whitening[place])
        modes.whitening.mean[place], modes.whitening.scale[place] = starts.mean, starts.scale
    return nonlinearity.where(used, 0)


def _near_the_prior(joint: Joint, bent: Tensor) -> Tensor:
    """Which of the ``bent`` posteriors are better reached from the prior.

    Gaussians miss the ends of a curved ridge, which gives a rare chain a huge weight. The prior misses nothing, and
    if a fair number of its draws already land on the posterior, it is not far away.
    """
    prior = joint.prior()
    if prior is None or joint.coordinates.event_shape.numel() > FEW_DIMENSIONS:
        return torch.zeros_like(bent)
    z = sample(prior, _PRIOR_DRAWS)
    return bent & (Weights(joint.at_samples(z) - own_log_prob(prior, z), validate=False).ess > _NEAR_PRIOR_ESS)


def _rounded(joint: Joint, whitening: Whitening) -> Joint:
    """Use bfloat16 for fits and forces, if the device gains by it and the gradients near the fit can bear it."""
    if not has_fast_bfloat16(joint.device):
        return joint
    fast = replace(joint, precision="bfloat16", bfloat16_backward=True)
    position = whitening.color(
        whitening.mean.new_empty(joint.draws_for(3 * len(joint)), *whitening.mean.shape).normal_()
    )
    value, gradient = joint.with_gradient(position)
    try:
        fast_value, fast_gradient = fast.with_gradient(position)
    except torch.OutOfMemoryError:
        raise
    except RuntimeError:  # a hand-written backward pass may not expect bfloat16
        return joint
    error = whitening.pull(fast_gradient - gradient).square().sum(-1).median()
    # The same values mean that no layer was large enough to gain.
    return fast if (error < _LARGEST_GRADIENT_ERROR) & (fast_value != value).any() else joint
