"""Plots and TensorBoard logging."""

from .logger import TensorBoardLogger

__all__ = ["TensorBoardLogger"]
