"""Latent-variable models."""

from .protocol import LatentModel

__all__ = ["LatentModel"]
