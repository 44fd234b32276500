"""Estimators and losses for data gathered under another distribution."""

from .bandits import doubly_robust, ips, snips
from .imbalance import BalancedSampler
from .ppo import PolicyObjective, ppo_objective
from .shift import density_ratio, log_propensities, population_mean, shifted_mean, treatment_effect
from .trajectories import trajectory_value
from .trpo import TrustRegionStep, trpo_step

__all__ = [
    "BalancedSampler",
    "PolicyObjective",
    "TrustRegionStep",
    "density_ratio",
    "doubly_robust",
    "ips",
    "log_propensities",
    "population_mean",
    "ppo_objective",
    "shifted_mean",
    "snips",
    "trajectory_value",
    "treatment_effect",
    "trpo_step",
]
