"""A conditional affine coupling layer (Dinh, Sohl-Dickstein and Bengio 2017)."""

import torch
from torch import Tensor, nn
from torch.distributions import Transform, constraints


class Coupling(nn.Module):
    """Shifts and scales every other coordinate, given the rest and a context. It starts as the identity."""

    def __init__(self, latent: int, width: int, *, parity: int) -> None:
        super().__init__()
        self.kept = nn.Buffer(torch.arange(latent) % 2 == parity, persistent=False)
        self.hidden = nn.Linear(latent, width)
        self.output = nn.Linear(width, 2 * latent)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, context: Tensor) -> Transform:
        return _CouplingTransform(self, context)

    def affine(self, z: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """The shift and the log scale, which depend on the kept coordinates alone and are zero on them."""
        shift, log_scale = self.output(torch.tanh(self.hidden(z * self.kept) + context)).chunk(2, -1)
        return shift * ~self.kept, log_scale.tanh() * ~self.kept


class _CouplingTransform(Transform):
    domain = constraints.real_vector
    codomain = constraints.real_vector
    bijective = True

    def __init__(self, layer: Coupling, context: Tensor) -> None:
        super().__init__()
        self.layer, self.context = layer, context

    def _call(self, x: Tensor) -> Tensor:
        shift, log_scale = self.layer.affine(x, self.context)
        return x * log_scale.exp() + shift

    def _inverse(self, y: Tensor) -> Tensor:
        shift, log_scale = self.layer.affine(y, self.context)
        return (y - shift) / log_scale.exp()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.layer.affine(x, self.context)[1].sum(-1)
