import math

import pytest
import torch
from torch.distributions import Categorical

from torchis.offpolicy import trajectory_value

# Two states and two actions. The third column of a transition ends the episode.
MOVES = torch.tensor([[[0.7, 0.2, 0.1], [0.1, 0.7, 0.2]], [[0.5, 0.4, 0.1], [0.2, 0.5, 0.3]]])
REWARDS = torch.tensor([[1.0, 0.0], [0.5, 2.0]])
LOGITS = torch.tensor([[0.4, 0.0], [-0.3, 0.4]])
BEHAVIOR = torch.tensor([[0.45, 0.55], [0.55, 0.45]])
STEPS, DISCOUNT = 6, 0.9
METHODS = ["per_decision", "ordinary", "weighted", "weighted_per_decision"]


def exact_value(logits):
    values = torch.zeros(2)
    for _ in range(STEPS):
        values = (logits.softmax(-1) * (REWARDS + DISCOUNT * MOVES[..., :2] @ values)).sum(-1)
    return values[0]


def episodes(*shape):
    state, steps = torch.zeros(shape, dtype=torch.long), []
    alive = state == 0
    for _ in range(STEPS):
        action = Categorical(BEHAVIOR[state]).sample()
        steps.append((state, action, alive))
        state = Categorical(MOVES[state, action]).sample()
        alive, state = alive & (state < 2), state.clamp(max=1)
    return [torch.stack(column, -1) for column in zip(*steps, strict=True)]


def evaluate(log_target, states, actions, mask, method):
    return trajectory_value(
        REWARDS[states, actions].masked_fill(~mask, math.nan),
        log_target.masked_fill(~mask, math.nan),
        BEHAVIOR[states, actions].log().masked_fill(~mask, -math.inf),
        mask=mask,
        discount=DISCOUNT,
        method=method,
    )


def test_on_a_solved_mdp_estimates_are_centred_and_intervals_cover():
    runs, truth, spread = 500, exact_value(LOGITS), {}
    states, actions, mask = episodes(500, runs)
    for method in METHODS:
        result = evaluate(LOGITS.log_softmax(-1)[states, actions], states, actions, mask, method)
        spread[method] = result.value.std()
        assert abs(result.value.mean() - truth) < 4.5 * spread[method] / math.sqrt(runs)
        assert abs(result.stderr.mean() / spread[method] - 1) < 4.5 / math.sqrt(2 * runs)
        lower, upper = result.interval(0.95)
        assert ((lower < truth) & (truth < upper)).float().mean() > 0.95 - 4.5 * math.sqrt(0.0475 / runs)
        assert result.report.reliable.float().mean() > 0.95
    assert spread["per_decision"] < 0.85 * spread["ordinary"]


@pytest.mark.parametrize("method", METHODS)
def test_the_gradient_is_the_policy_gradient(method):
    runs = 40
    (truth,) = torch.autograd.grad(exact_value(logits := LOGITS.clone().requires_grad_()), logits)
    states, actions, mask = episodes(4000, runs)
    copies = LOGITS.repeat(runs, 1, 1).requires_grad_()
    log_target = copies.log_softmax(-1)[torch.arange(runs)[:, None], states, actions]
    (gradients,) = torch.autograd.grad(evaluate(log_target, states, actions, mask, method).value.sum(), copies)
    error = gradients.std(0) / math.sqrt(runs)
    assert ((gradients.mean(0) - truth).abs() < 5 * error).all() and error.max() < 0.05 * truth.abs().max()


@pytest.mark.parametrize(
    ("method", "value"),
    [
        ("per_decision", (2 + 6 + 4) / 2),
        ("ordinary", (12 + 4) / 2),
        ("weighted", 16 / 7),
        ("weighted_per_decision", 20 / 7),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
def test_by_hand(method, value, dtype):
    rewards = torch.tensor([[1.0, 2.0], [4.0, math.nan]], dtype=dtype)
    log_target = torch.tensor([[2.0, 3.0], [1.0, math.inf]]).log().to(dtype).requires_grad_()
    result = trajectory_value(rewards, log_target, 0.0, mask=[[1, 1], [1, 0]], discount=0.5, method=method)
    assert float(result) == pytest.approx(value, rel=2e-3)
    (gradient,) = torch.autograd.grad(result.value, log_target)
    assert gradient.isfinite().all() and gradient[1, 1] == 0


def test_padding_on_the_left_is_not_discounted():
    assert trajectory_value([[9.0, 1.0, 1.0]], 0.0, 0.0, mask=[[0, 1, 1]], discount=0.5).value == 1.5


@pytest.mark.parametrize("method", METHODS)
def test_weights_that_overflow_on_the_way_or_fall_to_zero(method):
    log_target = torch.tensor([[900.0, -900.0], [0.0, -math.inf]], requires_grad=True)
    result = trajectory_value([[0.0, 2.0], [0.0, math.nan]], log_target, 0.0, method=method)
    assert result.value == (2 if method.startswith("weighted") else 1)
    assert torch.autograd.grad(result.value, log_target)[0].isfinite().all()


def test_a_long_horizon_is_flagged_unless_the_late_steps_do_not_matter():
    actions = torch.rand(2000, 200) < 0.5
    log = torch.ones(2000, 200), torch.where(actions, 0.7, 0.3).log(), math.log(0.5)
    assert trajectory_value(*log, discount=0.5).report.reliable
    assert not trajectory_value(*log, discount=0.5, method="ordinary").report.reliable
    assert not trajectory_value(*log).report.reliable


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"row 1, position \[0\].*zero propensity"):
        trajectory_value(torch.ones(2, 2), 0.0, [[0.0, 0.0], [-math.inf, 0.0]])
    with pytest.raises(ValueError, match=r"\[episodes, steps\]"):
        trajectory_value(torch.ones(3), 0.0, 0.0)
    with pytest.raises(ValueError, match="mask has shape"):
        trajectory_value(torch.ones(2, 2), 0.0, 0.0, mask=[2, 1])
    with pytest.raises(ValueError, match="discount"):
        trajectory_value(torch.ones(2, 2), 0.0, 0.0, discount=99)
