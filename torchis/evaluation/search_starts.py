"""Where the search for each posterior's modes starts: at the encoder's guess, and then at draws of the prior.

In many dimensions a mode often has ridges, which hold much mass at a lower density, and which few chains enter.
Climbs that start near the mode return along them, and a ridge is then fitted as a mode is.
"""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from ..approximation.mode_search import Modes, Search, find_modes, first_mode
from ..core.densities import base_of, sample
from ..core.resampling import take
from ..core.supports import confine
from ..models.log_probs import is_a
from ..targets.climbing import climb
from ..targets.whitening import Whitening
from .joint import Joint

FEW_DIMENSIONS = 16  # up to here, climbs are cheap and a posterior often has several modes
# These were chosen by trial, on the reference model and the cases of tests/evaluation.
_RIDGE_HEIGHT = 12.0  # nats above the known modes. What is lower is a ridge of one, and no sign of further modes.
_NEARBY, _NEARBY_PAIRS = 4.0, 3  # standard deviations of the main mode, and the starts that lie so far from it
_MOST_MODES = 12
_STEEP = 0.5  # mean square of the whitened gradient at the encoder's centre. Under a sound encoder it is near 0.
_FIRST_STEPS, _PATIENCE = 200, 20
# Steps of all a block's climbs between two looks at which have ended. Few end sooner, so little is wasted.
_UNSEEN_STEPS = 7


def _encoder_guess(joint: Joint) -> tuple[Whitening, Tensor]:
    """The centre and spread of the encoder's draws, and the best of that centre and a few, ``[1, batch, d]``."""
    guesses, proposal = _positions(joint, joint.proposal(), 64), base_of(joint.proposal())
    centre, spread = guesses.mean(0), guesses.std(0)
    if is_a(proposal, Normal) and joint.coordinates.transform is None:  # in many dimensions, their noise would add up
        centre, spread = (part.reshape(len(joint), -1) for part in (proposal.mean, proposal.stddev))
    starts = torch.cat([centre[None], guesses[:7]])
    best = joint(starts).nan_to_num(-math.inf).argmax(0, keepdim=True)
    return Whitening(centre, torch.where(spread > 0, spread, 1e-3)), take(starts, best)


def encoder_mode(joint: Joint) -> Modes:
    """The mode above the encoder's guess, with a full covariance."""
    whitening, start = _encoder_guess(joint)
    return first_mode(joint, start, whitening.as_dense(), _FIRST_STEPS, (1.0, 1.0), _FIRST_STEPS * len(joint))


def encoder_bulk(joint: Joint) -> Whitening:
    """The encoder's guess or, if that is far off, the same spread around the peak above it."""
    whitening, start = _encoder_guess(joint)
    slope = whitening.pull(joint.with_gradient(whitening.mean[None])[1])
    far = slope.square().mean(-1) > _STEEP
    if not far.any():
        return whitening
    slack = _FIRST_STEPS * len(joint)
    top, _, _ = climb(joint.with_gradient, start, whitening, iterations=_FIRST_STEPS, drop=lambda *_: ~far, slack=slack)
    return Whitening(torch.where(far[0, :, None], top[0], whitening.mean), whitening.scale)


def all_modes(joint: Joint, modes: Modes) -> Modes:
    """``modes``, and those that the encoder does not know."""
    d = joint.coordinates.dim
    pairs, depth = min(max(128 // d, 3), 24), min(max(160 / d, 8), 20)

    def draw_starts(known: Modes, index: Tensor) -> Tensor:
        prior = (part := joint[index]).prior()
        draws = _positions(part, part.proposal() if prior is None else prior, 16 * pairs)
        # Opposite pairs, so that a posterior symmetric in sign has both its halves tried.
        away = (draws[:pairs] - draws.mean(0)) * (3 if prior is None else 1)
        starts = draws.mean(0) + torch.cat([away, -away])
        if d <= FEW_DIMENSIONS:
            starts[::4] = _positions(part, part.proposal(), len(starts[::4]))
        else:
            away = _NEARBY * torch.randn_like(starts[:_NEARBY_PAIRS])
            starts = torch.cat([starts, known.main.color(torch.cat([away, -away]))])
        return starts if prior is not None else torch.cat([starts, _mirrored(part, draws[-pairs:])])

    search = Search(_MOST_MODES, depth, *(() if d <= FEW_DIMENSIONS else (_RIDGE_HEIGHT, _PATIENCE)))
    climbs = 2 * (pairs if d <= FEW_DIMENSIONS else pairs + _NEARBY_PAIRS) * len(joint)
    return find_modes(joint, modes, draw_starts, search._replace(slack=_UNSEEN_STEPS * climbs))


def _mirrored(joint: Joint, draws: Tensor) -> Tensor:
    """Opposite pairs of the encoder's ``draws`` with random signs, which stand in for draws of an unknown prior."""
    plain = draws if joint.whitening is None else joint.whitening.color(draws)
    plain = plain * torch.randn_like(plain).sign()
    pairs = torch.cat([plain, -plain])
    return pairs if joint.whitening is None else joint.whitening.whiten(pairs)


def _positions(joint: Joint, distribution: Distribution, n: int) -> Tensor:
    z, _ = confine(sample(distribution, n), joint.support, len(distribution.event_shape))
    return joint.to_position(z)
