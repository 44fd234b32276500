"""What a planner has learnt of a target: draws of the start, particles that owe nothing to a fit, and trial runs."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical

from ..annealing.pilot import ESS_FRACTION, Pilot, pilot_size, run_pilot, tune
from ..core.densities import base_of
from ..core.resampling import systematic, take
from ..kernels.discrete import Flip, Redraw, RedrawOrSwap
from ..kernels.kernel import Kernel
from ..targets.budget import Budget, OverBudget
from ..targets.path import Path, State
from ..targets.whitening import DENSE_DIMENSIONS, Whitening, fit_whitening, gaussian_whitening
from .nested_sampling import NestedSampler
from .plans import USUAL_STDERR, Draws, Plan

# These were chosen by trial on the tuning targets of experiments/studies.
_START_WORK, _FEWEST_STARTS, _MOST_STARTS = 2**20, 128, 8192  # numbers computed for the first draws, and bounds
_PARTICLES, _FEWEST_PARTICLES, _MOST_NUMBERS = 1024, 256, 2**20  # and the most numbers in their positions
_BRIEF_PARTICLES, _BRIEF_ESS = 128, 0.4  # of a tempering that only checks a fit: it errs by about a nat
_BRIEF_UNSEEN = 0.1  # of its particles, which are few and often copies, may stray from a sound fit
_BRIEF_WORK, _LEAST_BRIEF_EVALUATIONS = 2**26, 16  # numbers computed, in 0.2 seconds; evaluations for each particle
_CONSTRAINED = 0.5  # the share of the first draws that, having no mass, shows a constraint between variables
_FOOTHOLDS = 32  # draws with mass, whose copies a few moves can spread over a small support
_MOST_SEARCHED = 2**26  # numbers drawn in search of those, with an eighth of what the target computes: some seconds
_NESTED_DIMENSIONS = 128  # beyond, a random walk through all the levels takes more than any budget
_TYPICAL_LEVELS = 40
_CLOSE_VARIANCE = 3.0  # of a weight over its mean, by the trial and by the particles
_MOST_UNSEEN = 0.25  # times the error asked for: the share of the mass that a plan may miss


class Pilots:
    """The pilots of ``path``'s target, and the trials of the plans for it.

    Attributes:
        kernel: The given one, or one that also swaps discrete variables if most draws have no mass.
        starts: Draws of the initial distribution, some with mass if any could be found.
        work: The numbers that the target computes for one draw.
        effort: How thorough to be: 1 at the default error, and more for a smaller one.
        moves_freely: False under a user's own transition, which must then make every move.
        particles: Equally weighted, and in no order; None until :meth:`temper`.
        length: The thermodynamic length from the initial distribution to the target, once tempered.
        floor: A value that the pilots and trials have all but proved log Z to exceed.
    """

    def __init__(self, path: Path, kernel: Kernel, stderr: float, work: int) -> None:
        assert path.budget is not None
        self.path, self.kernel, self.stderr = path, kernel, stderr
        self.budget: Budget = path.budget
        self.numbers = (path.initial.batch_shape + path.initial.event_shape).numel()
        self.work, self.moves_freely = work, kernel._free or isinstance(kernel, Flip | Redraw)
        self.effort = USUAL_STDERR / stderr
        count = max(int(_START_WORK * min(self.effort, 1) ** 2 / self.work), _FEWEST_STARTS)
        count = min(count, _MOST_STARTS, max(self.budget.left // 4, 2))
        self.starts, log_weights = path.start(count)
        self.particles: State | None = None
        self.nested: NestedSampler | None = None
        trial = _from_initial(self.starts, log_weights)
        self.plans = [Plan("importance sampling from initial", lambda n: _from_initial(*path.start(n)), 1, trial)]
        self.floor = self._trials_floor = self.plans[0].floor
        swappable = isinstance(kernel, Flip | Redraw) and isinstance(base_of(path.initial), Bernoulli | Categorical)
        if swappable and trial.weights.log.isneginf().float().mean() > _CONSTRAINED:
            self.kernel = RedrawOrSwap()
        self._spread, self._footholds = self.starts.position, None
        if (trial.weights.log.isfinite().sum(0) < min(_FOOTHOLDS, count // 4)).any():
            self._footholds = self._find_footholds()
            self.starts = self._footholds[0]

    @cached_property
    def wide(self) -> Whitening:
        """The spread of the initial distribution."""
        exact = gaussian_whitening(self.path.initial) if self.path.coordinates.transform is None else None
        return exact or fit_whitening(self._spread)

    def tried(self, plan: Plan) -> Plan:
        self.plans.append(plan)
        self._trials_floor = self._trials_floor.maximum(plan.floor)
        # A pilot that mixed badly can overshoot. If a close fit reaches all its particles, it has no mass to add.
        close = plan.particle_weights is not None and plan.cost == 1 and plan.variance < _CLOSE_VARIANCE
        self.floor = self._trials_floor if close and not plan.unseen() else self.floor.maximum(plan.floor)
        return plan

    def checked(self, plan: Plan) -> Plan:
        """``plan``, with the weights that it would give the particles."""
        if self.particles is None or plan.weigh_particles is None:
            return plan
        return replace(plan, particle_weights=plan.weigh_particles(self.particles))

    def is_sound(self, plan: Plan) -> bool:
        """Whether it finds all the mass that others have, and comes near all but a stray particle or two."""
        stray = 0 if plan.particle_weights is None else 1.5 / len(plan.particle_weights)
        return plan.reaches(self.floor) and plan.unseen() <= max(min(_MOST_UNSEEN * self.stderr, 0.02), stray)

    def best(self, plans: list[Plan]) -> Plan:
        """The cheapest that is sound and can reach the error, or else the one that misses least."""

        def rank(plan: Plan) -> tuple[bool, float, bool, float]:
            unseen = 0 if self.is_sound(plan) else plan.unseen()
            return not plan.reaches(self.floor), unseen, plan.least_stderr > self.stderr, plan.price

        return min(plans, key=rank)

    def temper(self) -> Pilot:
        """Find the first particles, by tempering from the initial distribution."""
        d = self.path.coordinates.dim
        # Discrete particles need many moves, and have nested sampling beside them.
        wanted = round(_PARTICLES * min(self.effort, 1 if self.kernel._free else 0.5)) if d <= DENSE_DIMENSIONS else 0
        n = max(self._affordable(wanted), pilot_size(self.kernel, d))
        pilot = self._tempered(n, moves=self.kernel._moves_to_mix(d))
        self._tuning, self.length = pilot.tunings[-1], pilot.distances[-1]
        self.particles = _shuffled(pilot.state)
        return pilot

    def confirms(self, plan: Plan) -> bool:
        """Whether a brief tempering, which owes nothing to ``plan``, finds no mass that it lacks.

        It is left out if the effort is below the default, or if it would take long.
        """
        allowance = min(int(_BRIEF_WORK * self.effort**2 / self.work), self.budget.left // 2)
        if self.effort < 1 or allowance < _BRIEF_PARTICLES * _LEAST_BRIEF_EVALUATIONS:
            return True
        assert plan.weigh_particles is not None
        with suppress(OverBudget), self.budget.limited(allowance):
            pilot = self._tempered(_BRIEF_PARTICLES, moves=1, ess_fraction=_BRIEF_ESS)
            checked = replace(plan, particle_weights=plan.weigh_particles(pilot.state))
            return plan.reaches(self.floor) and checked.unseen() <= _BRIEF_UNSEEN
        return True

    def explore(self) -> NestedSampler | None:
        """Add the particles of a run of nested sampling, which may take half of the pilots' remaining budget."""
        if self.nested is None and self.path.coordinates.dim <= _NESTED_DIMENSIONS:
            self.nested = nested = self._nested_sampler()
            most = _PARTICLES // (2 if self.kernel._free else 4)  # only continuous ones must fit a covariance
            n = self._affordable(min(self.budget.left // (2 * _TYPICAL_LEVELS * nested.moves), most))
            start, log_share = self._with_mass(n)
            draws = nested.explore(start, self.budget.left // 2)
            self.floor = self.floor.maximum(draws.weights.log_mean + log_share - 1 - 4 * nested.doubt(n))
            self.add_particles(draws, n)
        return self.nested

    def add_particles(self, draws: Draws, n: int) -> None:
        """Resample ``n`` more from ``draws``, in each batch element where those have mass."""
        assert self.particles is not None
        position = take(draws.position, systematic(draws.weights, n))
        position = torch.where(draws.weights.ess.unsqueeze(-1) > 0, position, self.particles.position[0])
        self.particles = _shuffled(self.particles.join(self.path.evaluate(position)))
        self.move_particles()

    def move_particles(self) -> State:
        """Let them wander on, so that a fit is not checked at the very points that it was fitted to."""
        assert self.particles is not None
        moves = 1 if self.path.gradients else self.kernel._moves_to_mix(self.path.coordinates.dim)
        self.particles, self._tuning = tune(self.particles, self.path, self.kernel, 1.0, self._tuning, moves)
        return self.particles

    def _tempered(self, n: int, *, moves: int, ess_fraction: float = ESS_FRACTION) -> Pilot:
        start, log_share = self._with_mass(n)
        pilot = run_pilot(self.path, self.kernel, n, ess_fraction=ess_fraction, moves=moves, start=start)
        # It has no error bar, and is biased by tuning on its own particles, the more the fewer each dimension has.
        doubt = 1 + pilot.distances[-1] * min(0.05 + 2 * self.path.coordinates.dim / n, 0.5)
        self.floor = self.floor.maximum((pilot.log_evidence + log_share - doubt).to(self.floor))
        return pilot

    def _nested_sampler(self) -> NestedSampler:
        return NestedSampler(self.path, self.kernel._free, self.kernel if isinstance(self.kernel, Redraw) else None)

    def _affordable(self, particles: int) -> int:
        return max(min(particles, _MOST_NUMBERS // self.numbers), _FEWEST_PARTICLES)

    def _with_mass(self, n: int) -> tuple[State, Tensor]:
        """``n`` draws of the start at which the target has mass, and a lower bound on the log of their chance."""
        state, log_share = self._footholds or self._copies(*self._draws_with_mass(n, 1, 0), n)
        return state.take(torch.arange(n, device=log_share.device) % len(state.position)), log_share

    def _find_footholds(self) -> tuple[State, Tensor]:
        """Where few draws have mass, draw until some do, and let copies of those spread out."""
        n = min(self._affordable(_PARTICLES), max(self.budget.left // 16, 2))
        found, count, drawn = self._draws_with_mass(
            n, _FOOTHOLDS, min(self.budget.left, _MOST_SEARCHED // max(self.numbers + self.work // 8, 16))
        )
        state, log_share = self._copies(found, count, drawn, n)
        if count.any() and self.moves_freely:
            with suppress(OverBudget), self.budget.halved():
                spread = self._nested_sampler().spread(state, self.wide if self.kernel._free else None)
                state = self.path.evaluate(spread.position).where(count.expand(n, *count.shape) > 0, state)
        return state, log_share

    def _draws_with_mass(self, n: int, wanted: int, allowance: int) -> tuple[State, Tensor, int]:
        """``n`` draws, those with mass first; how many had mass; and out of how many.

        It goes on for a quarter of ``allowance`` to find those ``wanted``, and for half of it to find any.
        """
        found, count, drawn = None, torch.zeros_like(self.floor, dtype=torch.long), 0
        while found is None or ((count < wanted).any() and drawn < allowance / (4 if count.all() else 2)):
            size = max(min(drawn // 2, _MOST_NUMBERS // self.numbers), n)
            state, log_weights = self.path.start(size)
            state = replace(state, log_target=state.log_target + log_weights.to(state.log_target))
            new = state.log_target.isfinite().sum(0)
            if found is None or ((new > 0) & (count < n)).any():
                found = state if found is None else found.join(state)
                found = found.take(found.log_target.isneginf().byte().argsort(dim=0, stable=True)[:n])
            drawn, count = drawn + size, count + new
        return found, count, drawn

    def _copies(self, found: State, count: Tensor, drawn: int, n: int) -> tuple[State, Tensor]:
        index = torch.arange(n, device=count.device).reshape(-1, *[1] * count.ndim) % count.clamp(1, n)
        chance = (count / drawn).log() - 2 * count.rsqrt()  # two standard errors down
        return found.take(index), chance.to(found.log_target)


def _from_initial(state: State, log_weights: Tensor) -> Draws:
    return Draws.of(state.position, state.log_ratio + log_weights.to(state.log_ratio))


def _shuffled(state: State) -> State:
    return state.take(torch.randperm(len(state.position), device=state.position.device))
