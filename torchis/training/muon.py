"""Muon for a whole model, with an orthogonalisation that suits a CPU."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw
from torch.optim.optimizer import ParamsT

from ..runtime.checks import check_positive
from ..runtime.precision import has_fast_bfloat16

# The quintic of Jordan et al. (2024). Five rounds bring every singular value that matters near 1.
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.7750, 2.0315
_SMALLEST_BFLOAT16_SIDE = 128  # below this, a CPU spends longer setting up a bfloat16 product than on it


class Muon(torch.optim.Optimizer):
    r"""Orthogonalised momentum for weight matrices and convolution kernels, and Adam for the rest.

    A matrix moves by :math:`0.2\,\eta \sqrt{\max(m, n)}\, U V^\top`, where :math:`U S V^\top` is its Nesterov
    momentum; that scale lets one learning rate serve both kinds. It follows ``torch.optim.Muon`` with
    ``adjust_lr_fn="match_rms_adamw"``, but takes all of a model's parameters, and stays fast on a CPU that
    has no bfloat16.

    Args:
        params: Parameters or groups. A group with ``"orthogonalize": False`` gets Adam throughout.
        lr: The learning rate :math:`\eta`.
        weight_decay: Decoupled decay, of the matrices only.
        momentum: Of the matrices.

    Example:
        >>> layer = torch.nn.Linear(4, 3)
        >>> optimizer = tis.Muon(layer.parameters(), lr=0.01)
        >>> layer(torch.ones(4)).sum().backward()
        >>> optimizer.step()
    """

    def __init__(
        self, params: ParamsT, lr: float = 0.004, *, weight_decay: float = 0.03, momentum: float = 0.95
    ) -> None:
        check_positive("lr", lr)
        if not (0 <= weight_decay < math.inf and 0 <= momentum < 1):
            raise ValueError(f"need weight_decay ≥ 0 and 0 ≤ momentum < 1; got {weight_decay} and {momentum}.")
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "momentum": momentum, "orthogonalize": True})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update every parameter that has a gradient."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                others = []
                for parameter in (p for p in group["params"] if p.grad is not None):
                    if group["orthogonalize"] and len(parameter.shape) > 1 and 1 < len(parameter) < parameter.numel():
                        self._move_matrix(parameter, group)
                    else:
                        others.append(parameter)
                if others:
                    self._move_by_adam(others, group)
        return loss

    def _move_matrix(self, parameter: Any, group: dict[str, Any]) -> None:
        state = self.state[parameter]
        if not state:
            state["momentum"] = torch.zeros_like(parameter)
        momentum = state["momentum"].lerp_(parameter.grad, 1 - group["momentum"])
        direction = orthogonalize(parameter.grad.lerp(momentum, group["momentum"]).flatten(1))
        parameter.mul_(1 - group["lr"] * group["weight_decay"])
        parameter.add_(direction.reshape_as(parameter), alpha=-0.2 * group["lr"] * max(direction.shape) ** 0.5)

    def _move_by_adam(self, parameters: list[Any], group: dict[str, Any]) -> None:
        states = [self.state[parameter] for parameter in parameters]
        for parameter, state in zip(parameters, states, strict=True):
            if not state:
                state["step"] = torch.zeros((), device="cpu")
                state["mean"], state["square"] = torch.zeros_like(parameter), torch.zeros_like(parameter)
        means, squares, steps = ([state[name] for state in states] for name in ("mean", "square", "step"))
        options: dict[str, Any] = {"amsgrad": False, "maximize": False, "weight_decay": 0.0, "eps": 1e-8}
        gradients = [parameter.grad for parameter in parameters]
        adamw(parameters, gradients, means, squares, [], steps, lr=group["lr"], beta1=0.9, beta2=0.999, **options)


def parameter_groups(model: nn.Module) -> list[dict[str, Any]]:
    """Groups that leave to Adam what only looks like a weight matrix: an embedding, or a scale for each pixel."""
    groups: dict[bool, list[nn.Parameter]] = {}
    for name, parameter in model.named_parameters():
        owner, _, leaf = name.rpartition(".")
        is_weight = "weight" in leaf and not isinstance(model.get_submodule(owner), nn.Embedding)
        groups.setdefault(is_weight, []).append(parameter)
    return [{"params": parameters, "orthogonalize": is_weight} for is_weight, parameters in groups.items()]


def orthogonalize(matrix: Tensor) -> Tensor:
    r"""Five Newton-Schulz rounds :math:`X \leftarrow p(X X^\top) X`, which approach :math:`U V^\top`.

    For a wide matrix, several rounds are run on the small Gram matrix and applied to :math:`X` at once. That
    squares the condition number, so in bfloat16 the Gram matrix is formed afresh after at most two.
    """
    tall = matrix.shape[0] > matrix.shape[1]
    x = matrix.T if tall else matrix
    x = x / torch.linalg.vector_norm(x).clamp(min=1e-20)
    short, long = x.shape
    if x.dtype == torch.float32 and has_fast_bfloat16(x.device) and short >= _SMALLEST_BFLOAT16_SIDE:
        x = x.bfloat16()
    rounds = (1,) * 5 if long < 2 * short else (5,) if x.dtype.itemsize > 2 else (1, 2, 2)
    for count in rounds:
        gram = x @ x.T
        factor = product = _polynomial(gram)
        for _ in range(count - 1):
            gram = factor @ gram @ factor
            factor = _polynomial(gram)
            product = factor @ product
        x = product @ x
    return x.T if tall else x


def _polynomial(gram: Tensor) -> Tensor:
    factor = torch.addmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
    factor.diagonal().add_(_LINEAR)
    return factor
