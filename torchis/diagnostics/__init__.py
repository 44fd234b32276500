"""Plots and TensorBoard logging."""

__all__: list[str] = []
