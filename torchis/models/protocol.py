"""What objectives and evaluators ask of a model."""

from typing import Protocol, overload, runtime_checkable

from torch import Tensor
from torch.distributions import Distribution


class LatentModel(Protocol):
    """A model with data ``x`` (``[batch, *data]``) and latents ``z`` (``[n, batch, *event]``).

    Both questions go through ``forward``, so that ``DistributedDataParallel`` sees them. A model with several
    stochastic layers joins them into one ``z``.
    """

    @overload
    def __call__(self, x: Tensor, /) -> Distribution:
        """The proposal q(z | x), with batch shape ``[batch]``. A model with no encoder gives its prior."""

    @overload
    def __call__(self, x: Tensor, z: Tensor, /) -> Tensor:
        """log p(x, z), of shape ``[n, batch]``; -inf where ``z`` is outside the prior's support."""


@runtime_checkable
class GenerativeModel(Protocol):
    """What a model adds so that it can be simulated, and annealed from its prior."""

    def latent_prior(self) -> Distribution:
        """p(z), with an empty batch shape."""

    def likelihood(self, z: Tensor) -> Distribution:
        """p(x | z) for ``z`` of shape ``[*leading, *event]``, with batch shape ``[*leading]``."""


def check_proposal(proposal: object, examples: int) -> Distribution:
    """What ``model(x)`` returned, if it is one distribution for each example."""
    if not isinstance(proposal, Distribution):
        raise TypeError(f"model(x) must return the proposal, a Distribution; got {type(proposal).__name__}.")
    if proposal.batch_shape != (examples,):
        raise ValueError(
            f"model(x) returned batch shape {list(proposal.batch_shape)} for {examples} examples; expected "
            f"[{examples}]. Wrap the distribution in Independent(..., 1)."
        )
    return proposal
