import math

import pytest
import torch
from torch import nn
from torch.distributions import Categorical, Independent, Normal, StudentT, kl_divergence

from torchis.offpolicy import trpo_step


class Policy(nn.Module):
    def __init__(self, head, outputs):
        super().__init__()
        self.linear, self.head = nn.Linear(3, outputs, bias=False), head

    def forward(self, observations):
        return self.head(self.linear(observations))


def gaussian(mean):
    return Independent(Normal(mean, 1.0), 1)


def test_the_step_is_the_natural_gradient_scaled_to_the_limit():
    policy, x = Policy(gaussian, 1), torch.randn(500, 3) * torch.tensor([1.0, 5.0, 0.3])
    before, old = policy.linear.weight.detach().clone(), policy(x)
    actions, advantages = old.sample(), torch.randn(500)
    advantages = advantages + (actions - old.mean.detach())[:, 0] * x[:, 2]
    gradient = (advantages[:, None] * (actions - old.mean.detach()) * x).mean(0)
    fisher = x.T @ x / 500 + 0.01 * torch.eye(3)
    direction = torch.linalg.solve(fisher, gradient)
    step = trpo_step(policy, x, actions, advantages, max_kl=0.002)
    expected = direction * (0.004 / (direction @ fisher @ direction)).sqrt()
    torch.testing.assert_close((policy.linear.weight - before)[0], expected, rtol=1e-3, atol=1e-5)
    assert step.kl == pytest.approx(kl_divergence(old, policy(x)).mean().item(), rel=1e-3)
    assert step.accepted and step.improvement > 0 and policy.linear.weight.grad is None and policy.training


HEADS = {
    "an action ruled out": lambda out: Categorical(logits=out + torch.tensor([0, 0, -math.inf])),
    "no closed-form KL": lambda out: StudentT(4.0, out[..., 0], out[..., 1].exp()),
}


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("max_kl", [0.01, 2.0])
def test_the_limit_holds_and_padding_is_ignored(head, max_kl):
    policy, twin, x = Policy(HEADS[head], 3), Policy(HEADS[head], 3), torch.randn(20, 10, 3)
    twin.load_state_dict(policy.state_dict())
    actions, mask = policy(x).sample(), torch.rand(20, 10) < 0.7
    advantages = (actions > 0) * x[..., 0]
    padded = x.masked_fill(~mask[..., None], math.nan), actions.masked_fill(~mask, -100)
    with torch.inference_mode():
        step = trpo_step(policy, *padded, advantages.masked_fill(~mask, math.nan), mask=mask, max_kl=max_kl)
    assert step.accepted and 0 < step.kl <= max_kl
    trpo_step(twin, x[mask], actions[mask], advantages[mask], max_kl=max_kl)
    torch.testing.assert_close(policy.linear.weight, twin.linear.weight, rtol=1e-2, atol=1e-2)


def test_with_nothing_to_gain_or_on_an_error_the_policy_is_unchanged():
    policy, x = Policy(gaussian, 2), torch.randn(5, 3)
    before, actions = policy.linear.weight.detach().clone(), torch.randn(5, 2)
    assert not trpo_step(policy, x, actions, torch.zeros(5)).accepted
    with pytest.raises(ValueError, match="advantages: 5 NaN"):
        trpo_step(policy, x, actions, torch.full((5,), math.nan))
    with pytest.raises(ValueError, match="actions has shape"):
        trpo_step(policy, x, actions[:, 0], torch.ones(5))
    assert torch.equal(before, policy.linear.weight)
    assert trpo_step(policy, x[:1], actions[:1], torch.tensor([1e-30])).accepted
