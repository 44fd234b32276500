"""Data sets, and readers for files of numbers."""

from .examples import Examples
from .splits import Splits, load

__all__ = ["Examples", "Splits", "load"]
