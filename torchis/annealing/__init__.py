"""Annealed importance sampling, sequential Monte Carlo, their kernels, and the evidence of any target."""

from .ais import ais
from .comparison import log_bayes_factor
from .custom import Gibbs
from .engine import Trace
from .evidence import EvidenceSamples, evidence
from .filtering import FilteredSamples, particle_filter
from .hamiltonian import HMC, MALA
from .result import AnnealedSamples
from .smc import smc
from .walks import RandomWalk

__all__ = [
    "HMC",
    "MALA",
    "AnnealedSamples",
    "EvidenceSamples",
    "FilteredSamples",
    "Gibbs",
    "RandomWalk",
    "Trace",
    "ais",
    "evidence",
    "log_bayes_factor",
    "particle_filter",
    "smc",
]
