"""Plots and TensorBoard logging."""

from .logger import TensorBoardLogger
from .plots import plot_densities, plot_ess, plot_running_estimate, plot_weights

__all__ = ["TensorBoardLogger", "plot_densities", "plot_ess", "plot_running_estimate", "plot_weights"]
