"""Per-example log p(x) of a latent-variable model."""

__all__: list[str] = []
