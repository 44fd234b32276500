"""Annealed importance sampling, sequential Monte Carlo, and their kernels."""

from .ais import ais
from .custom import Gibbs
from .hamiltonian import HMC, MALA
from .result import AnnealedSamples
from .walks import RandomWalk

__all__ = ["HMC", "MALA", "AnnealedSamples", "Gibbs", "RandomWalk", "ais"]
