"""What a program calls to name its random variables. Shapes are checked here, once for every use of a program."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.densities import base_of
from ..runtime.precision import plain_math
from ..runtime.value_checks import checking
from .execution import Execution
from .masked_proposal import masked_proposal


class Sites:
    """The random variables of one call of :meth:`Program.run`. Below, ``rows`` is the length of the batch there.

    Objectives and evaluators make it and pass it to ``run``; it is not built by hand.

    Each distribution has batch shape ``[rows]``, or ``[]`` if it is the same for all. A mask is boolean and
    broadcasts against the value. It applies to each entry inside an ``Independent``, and whatever it marks False is
    ignored, even NaN.
    """

    def __init__(self, _execution: Execution) -> None:
        self._execution, self._rows = _execution, _execution.shape[0]
        self._names: set[str] = set()

    def latent(
        self, name: str, prior: Distribution, proposal: Distribution | None = None, *, mask: Tensor | None = None
    ) -> Tensor:
        """Draw a latent variable, ``[rows, *event]``.

        Args:
            name: Names the site in results and errors.
            prior: Its distribution given the earlier latents.
            proposal: What it is drawn from; with None, the prior.
            mask: Entries that it marks False, such as padded steps, are drawn from the prior, and so leave the
                weight as it is.
        """
        return self._latent(name, prior, proposal, mask, keep_proposal=False)

    def _latent(
        self, name: str, prior: Distribution, proposal: Distribution | None, mask: Tensor | None, *, keep_proposal: bool
    ) -> Tensor:
        """With ``keep_proposal``, masked entries are Pyro's: drawn from the proposal, and in neither density."""
        with plain_math():
            prior = self._checked(self._claim(name), "prior", prior)
            if proposal is not None:
                proposal = self._checked(name, "proposal", proposal)
                if proposal.event_shape != prior.event_shape:
                    raise ValueError(
                        f"at site {name!r}, the proposal has event shape {list(proposal.event_shape)} and the prior "
                        f"{list(prior.event_shape)}. Give them the same axes, with Independent(..., 1) on both."
                    )
            if mask is not None:
                coarser = max(prior, proposal or prior, key=lambda each: len(base_of(each).event_shape))
                mask = self._entries(name, coarser, mask)
            if mask is not None and not keep_proposal:
                proposal, mask = proposal and masked_proposal(prior, proposal, mask), None
            return self._execution.latent(name, prior, proposal, mask).clone()  # the program may write in place

    def observe(self, name: str, likelihood: Distribution, value: Tensor, *, mask: Tensor | None = None) -> None:
        """Score ``value``, ``[rows, *event]``, under ``likelihood``, leaving out what ``mask`` marks False."""
        with plain_math():
            likelihood = self._checked(self._claim(name), "likelihood", likelihood)
            expected = [self._rows, *likelihood.event_shape]
            if not isinstance(value, Tensor):
                raise TypeError(f"at site {name!r}, the value must be a tensor; got {type(value).__name__}.")
            if list(value.shape) != expected:
                raise ValueError(
                    f"at site {name!r}, the value has shape {list(value.shape)} and the likelihood describes "
                    f"{expected}. Reshape one to match, with Independent(...) over all the data axes."
                )
            self._execution.observe(name, likelihood, value, self._entries(name, likelihood, mask))

    def _claim(self, name: str) -> str:
        if not isinstance(name, str):
            raise TypeError(f"a site's first argument is its name; got {type(name).__name__}.")
        if name in self._names:
            raise ValueError(
                f"two sites are called {name!r}. Give each its own name, such as f'{name}{{t}}' in a loop."
            )
        self._names.add(name)
        return name

    def _checked(self, name: str, role: str, distribution: Any) -> Distribution:
        if not isinstance(distribution, Distribution):
            raise TypeError(
                f"at site {name!r}, the {role} must be a torch Distribution; got {type(distribution).__name__}."
            )
        shape = tuple(distribution.batch_shape)
        if shape == (1,) and self._rows > 1:
            return distribution.expand(self._execution.shape)
        if shape not in ((), (self._rows,)):
            axes = len(shape) - (len(shape) > 1 and shape[0] in (1, self._rows))
            raise ValueError(
                f"at site {name!r}, the {role} has batch shape {list(shape)} for {self._rows} rows; expected "
                f"[{self._rows}] or []. Wrap the distribution in Independent(..., {axes})."
            )
        return distribution

    def _entries(self, name: str, distribution: Distribution, mask: Any) -> Tensor | None:
        """``mask`` with one entry for each density that ``Independent`` sums."""
        if mask is None:
            return None
        if not isinstance(mask, Tensor):
            raise TypeError(f"at site {name!r}, the mask must be a boolean tensor; got {type(mask).__name__}.")
        if mask.dtype != torch.bool:
            if checking() and ((mask != 0) & (mask != 1)).any():
                raise ValueError(
                    f"at site {name!r}, the mask holds values other than 0 and 1. It cannot weigh entries."
                )
            mask = mask != 0
        shape, inner = (self._rows, *distribution.event_shape), len(base_of(distribution).event_shape)
        if inner and mask.shape == shape[:-inner]:
            return mask
        if mask.ndim > len(shape) or any(m not in (1, s) for m, s in zip(mask.shape[::-1], shape[::-1], strict=False)):
            raise ValueError(
                f"at site {name!r}, the mask of shape {list(mask.shape)} does not broadcast against the value, "
                f"{list(shape)}. To mask whole rows or steps, add the missing axes at its end, as in mask[..., None]."
            )
        mask = mask.expand(shape)
        if not inner:
            return mask
        mask = mask.flatten(-inner)
        if checking() and (mask.any(-1) != mask.all(-1)).any():
            raise ValueError(
                f"at site {name!r}, the mask splits an event of {type(base_of(distribution)).__name__}, whose entries "
                "have no densities of their own. Mask whole events, or use a distribution inside Independent."
            )
        return mask[..., 0]
