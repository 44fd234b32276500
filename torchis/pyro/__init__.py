"""Pyro models and guides as targets and proposals."""

from .importance import importance_sample

__all__ = ["importance_sample"]
