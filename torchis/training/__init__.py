"""Fitting a latent-variable model to data."""

from .checkpoint import History
from .muon import Muon
from .trainer import Trainer

__all__ = ["History", "Muon", "Trainer"]
