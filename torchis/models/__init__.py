"""Latent-variable models."""

from .protocol import LatentModel
from .vae import VAE

__all__ = ["VAE", "LatentModel"]
