"""Targets that hide mass from a single fit, and the means by which the planner notices."""

import copy
import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch.distributions import Independent, Normal

import torchis as tis
from experiments.studies import hard_targets, targets, tuning_targets, unseen_targets
from tests.planning.test_evidence import check, codes
from torchis.annealing.pilot import run_pilot
from torchis.approximation.funnels import funnel_strength
from torchis.planning import direct_plans, pilots, planner
from torchis.planning.final_run import run_plan
from torchis.planning.nested_sampling import NestedSampler
from torchis.planning.path_modes import search_path
from torchis.planning.plans import Draws, from_proposal
from torchis.targets.budget import Budget, cost_of
from torchis.targets.path import Path, State

CASES = {
    "aliases": hard_targets.aliases,
    "rosenbrock": partial(hard_targets.rosenbrock, 5, 20),
    "potts": partial(hard_targets.potts, 16, 3, 4.5),
    "many modes": hard_targets.many_modes,
    "two clusters": hard_targets.two_clusters,
    "small region": hard_targets.small_region,
    "offset spike": hard_targets.offset_spike,
    "tilted funnel": partial(hard_targets.tilted_funnel, 4),
    "two scales": partial(tuning_targets.local_level, 24),
    "permutations": partial(unseen_targets.record_linkage, 7),
    "variable selection": tuning_targets.variable_selection,
}


@pytest.mark.parametrize("name", CASES)
def test_known_constants(name):
    case = CASES[name]()
    check(case.target, case.initial, case.log_evidence, budget=3_000_000)


def spike_on_a_slab(batch=()):
    case = targets.gaussians([3 * [0.0], 3 * [0.0]], [1.0, 0.02], [0.1, 0.9], 3.0)
    return Path(case.target, case.initial.expand(batch), whiten=False)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_nested_sampling_crosses_a_phase_transition_without_bias(batch):
    path = spike_on_a_slab(batch)
    nested = NestedSampler(path, free=True)
    pilot = nested.explore(path.start(256)[0], 10**6)
    assert (pilot.weights.log_mean.abs() < 4.5 * nested.doubt(256)).all()
    draws = nested.plan().run(200)
    z = draws.weights.log.exp()
    assert ((z.mean(0) - 1).abs() < 4.5 * z.std(0) / 200**0.5).all() and (z.std(0) < 1.5).all()
    in_spike = (draws.weights.normalized * (draws.position.norm(dim=-1) < 0.1)).sum(0)
    assert ((in_spike - 0.9).abs() < 0.1).all()


def test_nested_sampling_serves_when_no_fit_does_and_annealing_misses_a_phase(monkeypatch):
    monkeypatch.setattr(direct_plans.DirectPlans, "search", lambda self: None)
    case = targets.gaussians([3 * [0.0], 3 * [0.0]], [1.0, 0.005], [0.1, 0.9], 3.0)
    result = check(case.target, case.initial, 0.0, stderr=0.2, kernel=tis.RandomWalk())
    assert result.method.startswith("nested sampling")


def test_particles_that_a_plan_does_not_reach_widen_its_error():
    target = targets.gaussians([[-20.0], [20.0]], [1.0, 1.0], [0.7, 0.3], 1.0)
    path = Path(target.target, target.initial, whiten=False)
    plan = from_proposal("one mode", path, Independent(Normal(torch.tensor([-20.0]), 1.0), 1), 512)
    particles = path.evaluate(torch.tensor([-20.0] * 70 + [20.0] * 30)[:, None])
    checked = replace(plan, particle_weights=plan.weigh_particles(particles))
    blind, warned = (run_plan(p, 0.05, Budget(5000, 0, int)).log_evidence for p in (plan, checked))
    assert float(blind) == pytest.approx(math.log(0.7), abs=1e-3) and blind.stderr < 1e-3
    assert warned.stderr == pytest.approx(0.3, abs=0.01)


def test_a_healthy_single_peak_needs_no_particles(monkeypatch):
    monkeypatch.delattr(planner.Planner, "_from_particles")
    case = targets.unlike_scales()
    assert codes(check(case.target, case.initial, case.log_evidence, stderr=0.1)) == []


def test_tempering_finds_a_mode_that_the_search_has_missed(monkeypatch):
    def blind(path, *rest):  # to the mode on the left
        path = copy.copy(path)
        path.target = Normal(3.0, 0.5).log_prob
        return search_path(path, path.start(256)[0], *rest[1:])

    monkeypatch.setattr(planner, "search_path", blind)
    left, right = Normal(-3.0, 0.1), Normal(3.0, 0.5)
    check(lambda x: (left.log_prob(x) + 1).logaddexp(right.log_prob(x)), Normal(0.0, 3.0), math.log(math.e + 1))


def test_a_peak_a_twentieth_as_wide_as_the_one_that_it_stands_on():
    case = hard_targets.offset_spike(8, 0.35, 0.05)
    check(case.target, case.initial, case.log_evidence)


def test_a_final_run_that_belies_its_trial_gives_way_to_the_next_plan(monkeypatch):
    def misleading(self):
        narrow = from_proposal("too narrow", self.path, Independent(Normal(torch.zeros(1), 0.1), 1), 512)
        return replace(narrow, trial=Draws.of(narrow.trial.position, torch.zeros(512)))

    monkeypatch.setattr(planner.Planner, "_at_the_mode", misleading)
    result = check(lambda x: -(x**2) / 2, Normal(0.0, 2.0), math.log(2 * math.pi) / 2)
    assert "too narrow" not in result.method


def test_a_pilot_that_overshoots_does_not_condemn_a_fit_that_reaches_all_its_particles(monkeypatch):
    def overshooting(*arguments, **options):
        pilot = run_pilot(*arguments, **options)
        return replace(pilot, log_evidence=pilot.log_evidence + 5)

    monkeypatch.setattr(pilots, "run_pilot", overshooting)
    case = targets.hard_edge()
    check(case.target, case.initial, case.log_evidence, budget=1_000_000)


def test_only_a_centred_model_is_a_strong_funnel():
    v, z = 1.5 * torch.randn(2000, 1), torch.randn(2000, 9)

    def strength(scales):
        position = torch.cat([v, z * scales], -1)
        return funnel_strength(State(position, v[:, 0], v[:, 0], None, torch.cat([-v, -z / scales], -1)))

    assert strength(v.exp()) > 9 and 0.1 < strength(torch.cat([(v / 3).exp(), torch.ones(2000, 8)], -1)) < 0.5


def test_chunks_shrink_with_the_data():
    y, sizes = torch.randn(100_000, dtype=torch.float64), []
    prior = Normal(torch.tensor(0.0).double(), 1.0)

    def target(mean):
        sizes.append(len(mean))
        return prior.log_prob(mean) - (y - mean[:, None]).square().sum(-1) / 2

    truth = (y.sum() ** 2 / (len(y) + 1) - y.square().sum() - math.log(len(y) + 1)) / 2
    check(target, prior, truth)
    assert 16 <= max(sizes) <= 64


@pytest.mark.parametrize("wrap", [lambda f: f, torch.vmap])
def test_work_counts_new_memory_and_not_views_or_constants(wrap):
    data = torch.randn(1000)
    work, _ = cost_of(wrap(lambda x: (x - data.exp().expand(*x.shape[:-1], 1000)).sum(-1)), torch.zeros(3, 1))
    assert 1000 <= work <= 1010
