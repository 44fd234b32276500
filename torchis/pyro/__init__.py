"""Pyro models and guides as targets and proposals."""

from .importance import importance_sample
from .loss import IWAELoss

__all__ = ["IWAELoss", "importance_sample"]
