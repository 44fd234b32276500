"""Bounds on log p(x), and estimators of their gradients."""

from ..runtime.precision import fast_math
from .base import Objective, ObjectiveResult
from .bounds import CIWAE, ELBO, IWAE, MIWAE, PIWAE, Renyi

__all__ = ["CIWAE", "ELBO", "IWAE", "MIWAE", "PIWAE", "Objective", "ObjectiveResult", "Renyi", "fast_math"]
