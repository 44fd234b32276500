"""Modules that return distributions, and ways to fit them."""

from .gaussian import DiagonalGaussian, FullGaussian

__all__ = ["DiagonalGaussian", "FullGaussian"]
