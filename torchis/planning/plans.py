"""Plans: frozen ways to draw independent weights, each with a trial run that says what it is worth."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..annealing.engine import Trace
from ..core.estimate import Estimate, log_mean_estimate
from ..core.pareto import pareto_k
from ..core.reweighting import truncate_weights
from ..core.weights import Weights
from ..runtime.arguments import check_values
from ..targets.path import Path, State

USUAL_STDERR = 0.05  # the default. One who asks for a rougher answer wants it sooner, and gets smaller runs.
_BLOCK = 2**20  # numbers drawn at once
_TRUSTED_ESS = 50  # from here on, a trial knows its own variance to within a factor of about two
_MEETINGS = 4  # times that a run must expect to meet a weight, for its spread to allow for that weight
_SHORTEST_RUN, _SHORTEST_SHARE = 1024, 0.5  # and the share of it for a rough answer: 128 chains still give a k̂
_OUTLYING = 8  # times the mean weight under the target. Log-normal weights of ESS n/4 have 1% of their mass beyond.
_ROUND_OFF = 0.02  # nats by which two exact estimates may differ in float32
_BROKEN, _FITTING = 0.05, 0.2  # shares of the draws: too many that failed, and enough that are effective


@dataclass(frozen=True, eq=False)
class Draws:
    """Positions in the coordinates of the user's path, and their weights.

    ``failures`` counts the draws, ``[*batch]``, at which the target was NaN or +inf; they have zero weight.
    """

    position: Tensor
    weights: Weights
    failures: Tensor
    trace: Trace | None = None
    state: State | None = None
    log_target: Tensor | None = None

    @cached_property
    def log_evidence(self) -> Estimate:
        return log_mean_estimate(self.weights)

    @cached_property
    def frontier(self) -> Tensor:
        """The share of the mass, ``[*batch]``, that has outlying weights, and so lies at the edge of the draws' reach.

        A tail that a proposal follows only so far, as into a funnel, holds about as much again beyond that edge.
        """
        bulk = truncate_weights(self.weights)  # or one huge weight would be its own yardstick
        outlying = self.weights.log - bulk.log_sum + bulk.ess.log() > math.log(_OUTLYING)
        return (self.weights.normalized * outlying).sum(0)

    @staticmethod
    def of(position: Tensor, log_weights: Tensor) -> "Draws":
        """Draws of which none failed."""
        return Draws(position, Weights(log_weights), torch.zeros_like(log_weights[0], dtype=torch.long))


class Sampler(Protocol):
    """A proposal in a path's coordinates."""

    def draw(self, n: int) -> tuple[Tensor, Tensor]:
        """``n`` positions and their log densities."""

    def log_prob(self, position: Tensor) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class _Fixed:
    distribution: Distribution

    def draw(self, n: int) -> tuple[Tensor, Tensor]:
        position = self.distribution.sample(torch.Size([n]))
        return position, self.log_prob(position)

    def log_prob(self, position: Tensor) -> Tensor:
        return self.distribution.log_prob(position)


@dataclass(frozen=True, eq=False)
class Plan:
    """``run(n)`` makes n draws at ``cost`` evaluations each. ``trial`` is one such run.

    ``weigh_particles`` gives the log-weights that draws would have if they ended at some particles of the target, and
    ``particle_weights`` holds those. They show the large weights that a trial is too short to meet. So does
    ``shared_frontier``, the mean :attr:`Draws.frontier` of the trials of proposals much like this one.

    A plan is ``fitted`` if its draws start from a fit, and so do not rely on the initial distribution's sampler.
    """

    method: str
    run: Callable[[int], Draws]
    cost: int
    trial: Draws
    weigh_particles: Callable[[State], Tensor] | None = None
    particle_weights: Tensor | None = None
    shared_frontier: Tensor | float = 0.0
    fitted: bool = False

    @cached_property
    def share(self) -> float:
        """The trial's ESS as a share of its draws, in the worst batch element that has any mass."""
        ess = self.trial.weights.ess
        return float(ess.masked_fill(ess == 0, math.inf).amin().nan_to_num(posinf=0)) / self.trial.weights.n

    @cached_property
    def variance(self) -> float:
        """Of one weight over its mean. A short trial understates it, so a log-normal's is taken if that is more."""
        log, seen = self.trial.weights.log, 1 / max(self.share, 1e-9) - 1
        if self.particle_weights is not None:  # under the target, the mean weight is that variance plus one
            excess = (self.particle_weights - self.trial.weights.log_mean).nan_to_num(0.0).exp()
            seen = max(seen, float(excess.clamp(max=len(excess) / _MEETINGS).mean(0).amax()) - 1)
        if self.share * len(log) > _TRUSTED_ESS:
            return seen
        levels = torch.tensor([0.8, 0.97]).to(log)
        middle, high = log.masked_fill(log.isneginf(), math.nan).nanquantile(levels, 0)
        spread = float(((high - middle) / 1.039).nan_to_num(0.0).amax())
        return max(seen, math.expm1(min(spread**2, 500)))

    @property
    def frontier(self) -> float:
        return float(self.trial.frontier.clamp(min=self.shared_frontier).amax())

    @property
    def least_stderr(self) -> float:
        """The error that a final run would be given however long it was."""
        return float(torch.as_tensor(self.shared_frontier).amax())

    @property
    def price(self) -> float:
        """The evaluations needed for a given error, up to a constant."""
        return self.cost * (self.variance + 0.1)

    def is_healthy(self, least_share: float) -> bool:
        """Whether that share of the trial is effective, and its largest weights show no infinite variance (k̂ > ½)."""
        weights = self.trial.weights
        heavy = (pareto_k(weights) > 0.5) & (weights.max_weight > 0.5 / math.sqrt(weights.n))
        return self.share > least_share and not heavy.any()

    @cached_property
    def floor(self) -> Tensor:
        """A value that log Z is all but certain to exceed. Missed mass cannot raise it, nor one wild weight."""
        estimate = log_mean_estimate(truncate_weights(self.trial.weights))
        return (estimate.value - 4 * estimate.stderr - _ROUND_OFF).nan_to_num(-math.inf, neginf=-math.inf)

    def unseen(self, draws: Draws | None = None) -> float:
        """The largest share of the particles, in any batch element, where the trial or ``draws`` will hardly go."""
        return float(self.unseen_shares(draws or self.trial).amax())

    def unseen_shares(self, draws: Draws) -> Tensor:
        """The same, ``[*batch]``. A region whose weights are w times the mean gets 1/w of the draws due to it."""
        if self.particle_weights is None:
            return torch.zeros_like(draws.weights.ess)
        excess = self.particle_weights - draws.weights.log_mean
        return (excess > math.log(draws.weights.n / _MEETINGS)).to(excess).mean(0)

    def reaches(self, floor: Tensor) -> bool:
        """Whether the trial is consistent with a log Z of at least ``floor``."""
        return not lies_below(self.trial.log_evidence, floor).any()

    def fewest(self, stderr: float) -> int:
        """Draws in a final run: enough to judge the tail of the weights, and fewer where each is costly."""
        usual = round(_SHORTEST_RUN * min(max(USUAL_STDERR / stderr, _SHORTEST_SHARE), 1))
        return usual if self.cost == 1 else min(self.trial.weights.n, usual // 4)

    def draws_for(self, stderr: float) -> int:
        """Enough draws to reach ``stderr``, allowing for how badly the trial knows the variance."""
        weights = self.trial.weights
        squares = (weights.n * weights.normalized - 1).square()
        doubt = float((squares.std(0) / squares.mean(0)).nan_to_num(0.0).amax()) / math.sqrt(weights.n)
        margin = (3 if self.cost == 1 else 1.4) + 4 * doubt
        return math.ceil(min(margin * self.variance / stderr**2, 1e18))


def lies_below(log_evidence: Estimate, floor: Tensor) -> Tensor:
    """Where it is lower than ``floor`` by more than its error explains."""
    return log_evidence.value + 2 * log_evidence.stderr.clamp(max=1) < floor


def weigh(log_target: Tensor, log_proposal: Tensor) -> Tensor:
    """Log-weights that are -inf where either density broke down."""
    return (log_target - log_proposal).nan_to_num(-math.inf, -math.inf, -math.inf)


def from_proposal(name: str, path: Path, proposal: Distribution, trial: int) -> Plan:
    return direct(f"importance sampling from {name}", path, _Fixed(proposal), trial)


def direct(
    method: str, path: Path, proposal: Sampler, trial: int, *, cost: int = 1, particles: int | None = None
) -> Plan:
    """Importance sampling from a proposal in ``path``'s coordinates. At most so many ``particles`` check it."""
    rows = max(_BLOCK // (path.initial.batch_shape + path.initial.event_shape).numel(), 256)

    def run(n: int) -> Draws:
        blocks = []
        for start in range(0, n, rows):
            position, log_proposal = proposal.draw(min(rows, n - start))
            blocks.append((position, path.probe(position, gradients=False)[0], log_proposal))
        position, log_target, log_proposal = map(torch.cat, zip(*blocks, strict=True))
        failures = (~(log_target < math.inf)).sum(0)
        draws = Draws(position, Weights(weigh(log_target, log_proposal)), failures, log_target=log_target)
        # A few far draws may overflow a sound model. Many, from a proposal that fits, are the model's fault.
        if ((draws.failures > _BROKEN * n) & (draws.weights.ess > _FITTING * n)).any():
            cure = "Return -inf where it is zero, or pass its support as support=."
            check_values("target, at draws near its mass", log_target, cure=cure)
        return draws

    def weigh_particles(state: State) -> Tensor:
        log_proposal = proposal.log_prob(state.position[:particles]).nan_to_num(-math.inf)
        return state.log_target[:particles] - log_proposal

    return Plan(method, run, cost, run(trial), weigh_particles, fitted=True)
