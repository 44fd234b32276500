"""Pyro models and guides as targets and proposals."""

from .evidence import evidence
from .importance import importance_sample
from .loss import IWAELoss

__all__ = ["IWAELoss", "evidence", "importance_sample"]
