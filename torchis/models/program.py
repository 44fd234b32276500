"""Any latent-variable model, as one function that names its random variables."""

from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution

from ..core.trees import map_tensors, named_leaves, tensors
from ..runtime.precision import fast_math
from .execution import Execution
from .sites import Sites


class Program(nn.Module):
    """A model together with its proposal. Subclass it and write :meth:`run`.

    A batch is a tensor, or a tuple or dict of tensors, with one row for each example.

    Example:
        >>> from torch.distributions import Normal
        >>> class TwoLayers(tis.Program):
        ...     def run(self, x, features, sites):
        ...         top = sites.latent("top", Normal(0.0, 1.0), Normal(x / 3, 0.8))
        ...         low = sites.latent("low", Normal(top, 1.0), Normal((top + x) / 2, 0.7))
        ...         sites.observe("x", Normal(low, 1.0), x)
        >>> tis.marginal_likelihood(TwoLayers(), torch.zeros(1)).mean  # log N(0; 0, 3) = -1.468
        Estimate(-1.4... ± 0.0...)
    """

    #: Whether NaN in the data is left out of the likelihood. A user's program is taken to mask it.
    _takes_gaps = True

    def encode(self, batch: Any) -> Any:
        """Compute what does not depend on the latents, once for each example and not for each draw.

        It returns a tensor, or lists, tuples and dicts of tensors, each with one row for each example.
        By default it returns None.
        """
        return None

    def run(self, batch: Any, features: Any, sites: Sites) -> None:
        """Draw each latent with ``sites.latent``, and score the data with ``sites.observe``.

        Every tensor of ``batch`` and ``features`` comes repeated for all the draws, along its one leading axis.
        A row must not depend on other rows, and all randomness must come from ``sites``.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define run(batch, features, sites).")

    @property
    def _initialized(self) -> bool:
        """Whether all the parameters exist. A Pyro pair declares its own as it runs."""
        return True

    def _initialize(self, batch: Any) -> None:
        """Make them exist."""

    def _taking_gaps(self) -> "Program":
        """The same parameters, in a program that leaves NaN out."""
        return self

    def _features(self, batch: Any, examples: int) -> Any:
        batch = map_tensors(lambda leaf: leaf, batch)  # the caller's own dict stays as it is
        before = _versions(batch)
        features = self.encode(batch)
        if _versions(batch) != before:
            raise ValueError(
                "encode changed the batch in place, and run observes it later. Return the new value as a feature."
            )
        for name, leaf in named_leaves(features, "features"):
            if isinstance(leaf, Distribution):
                raise TypeError(
                    f"encode returned a distribution as {name}. Return its parameters, and build it in run."
                )
            if isinstance(leaf, Tensor) and leaf.shape[:1] != (examples,):
                raise ValueError(
                    f"encode returned shape {list(leaf.shape)} as {name} for {examples} examples; expected "
                    f"[{examples}, ...]. Put the examples' axis first, and compute what they share in run."
                )
        return features

    def _execute(self, batch: Any, features: Any, execution: Execution) -> None:
        def repeat(leaf: Tensor) -> Tensor:  # a copy even for one draw, since run may write in place
            return leaf.repeat(execution.draws, *[1] * (leaf.ndim - 1))

        batch, features = batch if execution.shares_batch else map_tensors(repeat, batch), map_tensors(repeat, features)
        with fast_math():
            self.run(batch, features, Sites(execution))


def _versions(batch: Any) -> list[tuple[int, int]]:
    return [(id(leaf), 0 if leaf.is_inference() else leaf._version) for leaf in tensors(batch)]
