"""Annealed importance sampling, sequential Monte Carlo, and their kernels."""

__all__: list[str] = []
