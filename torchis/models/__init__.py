"""Latent-variable models."""

from .protocol import LatentModel
from .rbm import RBM
from .vae import VAE

__all__ = ["RBM", "VAE", "LatentModel"]
