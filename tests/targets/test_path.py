"""The quick forms in a path, against torch's plain ones."""

import pytest
import torch
from torch.distributions import Independent, MultivariateNormal, Normal, biject_to, constraints

from torchis.targets.climbing import climb
from torchis.targets.coordinates import Coordinates
from torchis.targets.path import Path, value_and_gradient
from torchis.targets.whitening import Whitening

REAL, POSITIVE, INTERVAL = constraints.real, constraints.positive, constraints.interval(-2.0, 5.0)


def triangles(*batch, d):
    return torch.randn(*batch, d, d).tril(-1) + torch.diag_embed(torch.rand(*batch, d) + 0.5)


@pytest.mark.parametrize(
    ("event", "support"),
    [
        ([4], constraints.cat([REAL, POSITIVE, INTERVAL], -1, [1, 2, 1])),
        ([2], constraints.cat([REAL, REAL], -1)),
        ([3, 2], constraints.cat([POSITIVE, REAL], -2, [1, 2])),
        ([3, 2], constraints.cat([constraints.cat([INTERVAL, POSITIVE], -1), REAL], -2, [2, 1])),
        ([2, 2], constraints.cat([constraints.independent(POSITIVE, 1), constraints.real_vector], -2)),
    ],
)
def test_mixed_constraints_map_as_torch_maps_them(event, support):
    coordinates, transform = Coordinates(torch.Size(event), support), biject_to(support)
    position = torch.randn(5, 3, coordinates.dim)
    samples, log_jacobian = coordinates.to_samples(position)
    free = position.unflatten(-1, event)
    torch.testing.assert_close(samples, transform(free))
    torch.testing.assert_close(log_jacobian, transform.log_abs_det_jacobian(free, samples).flatten(2).sum(-1))


class Tilted(Normal):
    def log_prob(self, value):
        return super().log_prob(value) + value


@pytest.mark.parametrize("n", [5, 300])
@pytest.mark.parametrize(
    "make",
    [
        lambda: Normal(torch.randn(2), 3.0),
        lambda: Independent(Normal(torch.randn(2, 3, 2), torch.rand(2) + 0.5), 2),
        lambda: MultivariateNormal(torch.randn(2, 3), scale_tril=triangles(d=3)),
        lambda: Tilted(0.0, 1.0),
    ],
)
def test_a_gaussian_start_has_the_density_and_the_gradient_of_its_log_prob(make, n):
    initial = make()
    state, _ = Path(initial.log_prob, initial, whiten=False).start(n)
    torch.testing.assert_close(state.log_start, state.log_target, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(state.start_gradient, state.target_gradient, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
@pytest.mark.parametrize("n", [5, 300])
def test_whitening_undoes_colouring_whatever_the_units(batch, n):
    scale = torch.tensor([[1e-12], [1.0], [1e12]]) * triangles(*batch, d=3)
    whitening, white = Whitening(torch.zeros(*batch, 3), scale), torch.randn(n, *batch, 3)
    torch.testing.assert_close(whitening.whiten(whitening.color(white)), white, rtol=0, atol=1e-4)


def test_a_climb_from_known_points_is_the_same_and_one_call_shorter():
    calls = []

    def slope(position, active):
        calls.append(active)
        return value_and_gradient(lambda x: -(x - 2).cosh().sum(-1), position)

    starts, whitening = torch.randn(6, 2), Whitening(torch.zeros(2), torch.ones(2))
    plain, made = climb(slope, starts, whitening, iterations=30), len(calls)
    known = starts, *slope(starts, None)
    calls.clear()
    torch.testing.assert_close(climb(slope, known, whitening, iterations=30), plain)
    assert len(calls) == made - 1
    torch.testing.assert_close(plain[0], torch.full_like(starts, 2), rtol=0, atol=0.05)
