import math

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from torch.distributions import Independent, Normal, constraints

import torchis as tis


@pytest.fixture
def ax():
    return Figure().subplots()


def test_weights_are_counted_by_draw_and_by_weight(ax):
    tis.plot_weights(torch.tensor([0.0, 1, 1, 6]).log(), ax=ax)
    draws, weight = (patch.get_data().values for patch in ax.patches)
    assert [draws[0], draws[-1], weight[0], weight[-1]] == pytest.approx([0.5, 0.25, 0.25, 0.75])
    assert "1 at or near zero" in ax.get_xlabel()


def test_ess_over_time(ax):
    tis.plot_ess([[0.0, 0.0], [[0.0], [-math.inf]]], at=[10, 20], ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[10, 1], [20, 0.5]]


@pytest.mark.parametrize("f", [None, torch.square])
def test_the_running_estimate_ends_at_the_estimate(ax, f):
    s = tis.importance_sample(Normal(0.0, 1.0), Normal(0.0, 2.0), 500)
    tis.plot_running_estimate(s, f, ax=ax)
    estimate = s.log_evidence if f is None else s.expectation(f)
    assert ax.lines[0].get_xydata()[-1].tolist() == pytest.approx([500, float(estimate)], abs=1e-6)
    band = ax.collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == 500, 1].max() == pytest.approx(estimate.interval().upper.item(), abs=1e-6)


def test_densities_are_normalised(ax):
    tis.plot_densities(
        lambda x: 7 + x.log() - x, Normal(1.0, 2.0), limits=(-5, 15), support=constraints.positive, ax=ax
    )
    (x, target), (_, proposal) = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose([target, proposal], [stats.gamma.pdf(x, 2), stats.norm.pdf(x, 1, 2)], atol=1e-3)


def test_contours_keep_their_axes_apart(tmp_path):
    target = Independent(Normal(torch.tensor([2.0, -1.0]), 0.2), 1)
    figure = tis.plot_densities(target, tis.proposals.DiagonalGaussian(2), path=tmp_path / "a.png")
    ring = figure.axes[0].collections[0].get_paths()[-1].vertices
    assert ring.mean(0) == pytest.approx([2, -1], abs=0.05) and (tmp_path / "a.png").exists()
