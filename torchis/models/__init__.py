"""Latent-variable models."""

from .protocol import GenerativeModel, LatentModel
from .rbm import RBM
from .vae import VAE

__all__ = ["RBM", "VAE", "GenerativeModel", "LatentModel"]
