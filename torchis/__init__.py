"""Importance sampling for PyTorch.

Draws come first: samples are ``[n, *batch, *event]``, log-weights ``[n, *batch]``, and every summary is
``[*batch]``. An argument called ``log_weights`` takes :class:`Weights` too. Every sampler returns
:class:`WeightedSamples`, whose estimates have a standard error and whose ``report`` says whether to trust them.

The public interface is ``__all__`` here, and in ``data``, ``offpolicy``, ``proposals`` and ``pyro``.
"""

from . import _startup as _startup  # isort: skip

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import _moved as _moved
from .annealing.ais import ais
from .annealing.annealed_samples import AnnealedSamples
from .annealing.engine import Trace
from .annealing.smc import smc
from .core import (
    Estimate,
    Finding,
    Interval,
    Report,
    Smoothed,
    WeightedSamples,
    Weights,
    clip_weights,
    diagnose,
    psis,
    resample,
    truncate_weights,
)
from .diagnostics import TensorBoardLogger, plot_densities, plot_ess, plot_running_estimate, plot_weights
from .evaluation import MarginalLikelihood, Sandwich, bidirectional, marginal_likelihood
from .kernels.custom import Gibbs
from .kernels.hamiltonian import HMC, MALA
from .kernels.kernel import Kernel
from .kernels.random_walk import RandomWalk
from .models import RBM, VAE, GenerativeModel, Ladder, LatentModel, Program, Sites
from .objectives import CIWAE, ELBO, IWAE, MIWAE, PIWAE, Objective, ObjectiveResult, Renyi, fast_math
from .planning.bayes_factor import log_bayes_factor
from .planning.evidence import EvidenceSamples, evidence
from .planning.from_draws import evidence_from_draws
from .runs.trained import Run, load
from .sampling import (
    AdaptedSamples,
    ExactSamples,
    TailProbability,
    adaptive_importance_sample,
    importance_sample,
    multiple_importance_sample,
    rejection_sample,
    tail_probability,
)
from .sampling.filtering import FilteredSamples, particle_filter
from .targets.numpy_target import numpy_target
from .training import SOAP, History, Muon, Trainer

if TYPE_CHECKING:
    from . import data as data
    from . import offpolicy as offpolicy
    from . import proposals as proposals
    from . import pyro as pyro

__version__ = "0.2.0"

__all__ = [
    "CIWAE",
    "ELBO",
    "HMC",
    "IWAE",
    "MALA",
    "MIWAE",
    "PIWAE",
    "RBM",
    "SOAP",
    "VAE",
    "AdaptedSamples",
    "AnnealedSamples",
    "Estimate",
    "EvidenceSamples",
    "ExactSamples",
    "FilteredSamples",
    "Finding",
    "GenerativeModel",
    "Gibbs",
    "History",
    "Interval",
    "Kernel",
    "Ladder",
    "LatentModel",
    "MarginalLikelihood",
    "Muon",
    "Objective",
    "ObjectiveResult",
    "Program",
    "RandomWalk",
    "Renyi",
    "Report",
    "Run",
    "Sandwich",
    "Sites",
    "Smoothed",
    "TailProbability",
    "TensorBoardLogger",
    "Trace",
    "Trainer",
    "WeightedSamples",
    "Weights",
    "adaptive_importance_sample",
    "ais",
    "bidirectional",
    "clip_weights",
    "diagnose",
    "evidence",
    "evidence_from_draws",
    "fast_math",
    "importance_sample",
    "load",
    "log_bayes_factor",
    "marginal_likelihood",
    "multiple_importance_sample",
    "numpy_target",
    "particle_filter",
    "plot_densities",
    "plot_ess",
    "plot_running_estimate",
    "plot_weights",
    "psis",
    "rejection_sample",
    "resample",
    "smc",
    "tail_probability",
    "truncate_weights",
]


# Imported on first use: Pyro is slow to load, and most programs need few of these.
_NAMESPACES = ("data", "offpolicy", "proposals", "pyro")


def __dir__() -> list[str]:
    return [*__all__, *_NAMESPACES, *(name for name in globals() if name.startswith("__"))]


def __getattr__(name: str) -> ModuleType:
    if name in _NAMESPACES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
