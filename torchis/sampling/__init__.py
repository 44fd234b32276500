"""Plain, multiple, adaptive, rare-event and rejection sampling."""

from .adaptive import AdaptedSamples, adaptive_importance_sample
from .multiple import multiple_importance_sample
from .plain import importance_sample
from .rare import TailProbability, tail_probability
from .rejection import ExactSamples, rejection_sample

__all__ = [
    "AdaptedSamples",
    "ExactSamples",
    "TailProbability",
    "adaptive_importance_sample",
    "importance_sample",
    "multiple_importance_sample",
    "rejection_sample",
    "tail_probability",
]
