"""Plain importance sampling."""

from torch.distributions.constraints import Constraint

from ..core.densities import Proposal, Target, as_distribution, draw, log_density
from ..core.samples import WeightedSamples
from ..runtime.checks import check_count
from ..runtime.seeds import seeded


def importance_sample(
    target: Target, proposal: Proposal, n: int, *, support: Constraint | None = None, seed: int | None = None
) -> WeightedSamples:
    r"""Draw :math:`x_i \sim q` and weigh each by :math:`w_i = p(x_i) / q(x_i)`.

    Example:
        >>> from torch.distributions import Normal
        >>> tis.importance_sample(lambda x: -x**2 / 2, Normal(0.0, 1.5), 10_000).log_evidence
        Estimate(0.9... ± 0.004...)
    """
    check_count("n", n)
    with seeded(seed):
        distribution = as_distribution(proposal)
        samples = draw(distribution, n)
        log_target = log_density(target, samples, len(distribution.event_shape), support=support)
    return WeightedSamples(samples, log_target - distribution.log_prob(samples))
