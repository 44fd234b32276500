"""The traced step against the step in Python. The compiler takes a minute, so mostly the trace runs as it is."""

import copy
import os
import random
from functools import partial

import pyro
import pytest
import torch
from torch import nn
from torch.distributions import Bernoulli, Independent, Normal

import torchis as tis
from torchis.objectives import draws
from torchis.runtime import operations
from torchis.runtime.compiling import compile_graph
from torchis.training import step_graph
from torchis.training.checkpoint import Checkpoint

PIXELS = torch.rand(14, 6, generator=torch.Generator().manual_seed(0))
SETTINGS = {"scale": 1.0}


@pytest.fixture(autouse=True)
def graphs(monkeypatch):
    """Each graph that was made, with a count of its calls."""
    made = []

    def uncompiled(graph, inputs):
        def call(*inputs):
            graph.calls += 1
            return graph(*inputs)

        graph.calls = -1  # one is a rehearsal
        made.append(graph)
        return call

    monkeypatch.setattr(step_graph, "compile_graph", uncompiled)
    monkeypatch.setattr(tis.models.one_site.log_joint, "failed", True)
    return made


class Layers(tis.Program):
    def __init__(self, habit=lambda model, z: z):
        super().__init__()
        self.up, self.norm, self.down = nn.Linear(6, 2), nn.BatchNorm1d(2), nn.Linear(1, 6, bias=False)
        self.habit, self.calls = habit, 0

    def encode(self, x):
        return self.up(x).unbind(-1)

    def run(self, x, features, sites):
        top = sites.latent("top", Normal(0.0, 1.0), Normal(features[0], 1.0))
        low = sites.latent("low", Normal(top, 1.0), Normal(features[1] + top, 0.5))
        sites.observe("x", Independent(Bernoulli(logits=self.down(self.habit(self, low[:, None]))), 1), x)


def pyro_pair():
    pyro.clear_param_store()

    def model(x):
        with pyro.plate("data", len(x)):
            z = pyro.sample("z", pyro.distributions.Normal(0.0, 1.0))
            logits = z[:, None] * pyro.param("weight", torch.ones(6))
            pyro.sample("x", pyro.distributions.Bernoulli(logits=logits).to_event(1), obs=x)

    def guide(x):
        with pyro.plate("data", len(x)):
            pyro.sample("z", pyro.distributions.Normal(x.mean(1) * pyro.param("slope", torch.ones(())), 1.0))

    return tis.pyro.Program(model, guide)


def flat():
    return tis.VAE.mlp(6, 2, ())


def train(make, k, compile, epochs=2, **options):
    torch.manual_seed(0)
    options = {"optimizer": "adam", "batch_size": 4, "seed": 0, "precision": "float32"} | options
    trainer = tis.Trainer(model := make(), tis.IWAE(k), compile=compile, **options)
    history = trainer.fit(PIXELS, epochs=epochs, resume="checkpoint" in options)
    return {name: value.clone() for name, value in model.state_dict().items()}, history.train_bound


@pytest.mark.parametrize(
    ("make", "k", "options", "calls"),
    [
        (flat, 12, {"kl_schedule": {0: 0.2, 0.5: 1}, "max_grad_norm": 0.1, "skip_spikes": True}, [3, 3]),
        (flat, 2, {"optimizer": "muon"}, [6]),
        (partial(Layers, lambda model, z: model.norm(z.expand(-1, 2))[:, :1]), 2, {"optimizer": "soap"}, [6]),
        (pyro_pair, 2, {}, [6]),
    ],
    ids=["picked draws and a warm-up", "Muon", "a hierarchy with batch norm", "Pyro"],
)
def test_every_full_batch_takes_one_graph_to_the_same_weights(make, k, options, calls, graphs):
    torch.testing.assert_close(train(make, k, True, **options), train(make, k, False, **options), rtol=1e-4, atol=1e-5)
    assert [graph.calls for graph in graphs] == calls
    operations = {str(node.target) for node in graphs[0].graph.nodes}
    assert "aten.rand_like.default" in operations
    assert ("torchis.adam_.default" in operations) == (options.get("optimizer") != "soap")


@pytest.mark.parametrize(
    ("heavy", "objective", "picks"),
    [
        (True, tis.IWAE(3), 3),
        (True, tis.IWAE(5), 1),
        (True, tis.IWAE(9), 2),
        (True, tis.IWAE(20), 3),
        (True, tis.IWAE(5, backward_draws=None), 5),
        (False, tis.IWAE(5), 5),
    ],
)
def test_a_heavy_graph_picks_among_few_draws_too(heavy, objective, picks, monkeypatch):
    monkeypatch.setattr(draws, "_HEAVY_WORK", 1 if heavy else draws._HEAVY_WORK)
    model, rows = flat(), []
    model.decoder.register_forward_pre_hook(lambda _, z: rows.append(len(z[0])) if torch.is_grad_enabled() else None)
    with operations.fused_forms():
        objective(model, PIXELS.round())
    assert rows == [picks * len(PIXELS)]


def test_a_compiled_run_resumes_bit_for_bit(tmp_path):
    options = {"lr_schedule": {0: 1}, "checkpoint": tmp_path / "c.pt"}
    train(flat, 2, True, epochs=1, **options)
    torch.testing.assert_close(
        train(flat, 2, True, **options), train(flat, 2, True, lr_schedule={0: 1}), rtol=0, atol=0
    )


def counting(model, z):
    model.calls += 1
    return z


@pytest.mark.parametrize(
    ("habit", "reason"),
    [
        (counting, "changes Python values"),
        (lambda model, z: z * max(z.detach().flatten().tolist()), "by tolist"),
        (lambda model, z: z / len(z[z > -9]), "depends on a tensor's values"),
        (lambda model, z: z * random.uniform(0.9, 1), "other results"),
        (lambda model, z: z * torch.tensor([model.up.bias[0].detach()]), "other results"),
    ],
)
def test_a_model_that_a_graph_would_get_wrong_runs_as_python(habit, reason, graphs, caplog):
    assert len(train(partial(Layers, habit), 2, True, epochs=1)[1]) == 1
    assert reason in caplog.text and not graphs


def test_a_model_that_sets_itself_up_on_its_first_batch_keeps_that(graphs):
    def set_up(model, z):
        if model.training and not model.calls:
            model.calls = 1
            model.down.weight.data.fill_(2.0)
        return z[:, torch.tensor([0])]

    torch.testing.assert_close(*(train(partial(Layers, set_up), 2, compile, epochs=1) for compile in (True, False)))
    assert graphs[0].calls == 3


def test_a_setting_that_changes_during_training_is_obeyed(graphs, caplog, monkeypatch):
    def schedule(done):
        monkeypatch.setitem(SETTINGS, "scale", 1.0 if done < 0.5 else 3.0)
        return 1.0

    make = partial(Layers, lambda model, z: z * SETTINGS["scale"])
    found, expected = (train(make, 2, compile, lr_schedule=schedule) for compile in (True, False))
    torch.testing.assert_close(found, expected)
    assert "has changed" in caplog.text and graphs[0].calls == 3


def test_a_second_fit_compiles_again_only_after_a_change(graphs):
    trainer = tis.Trainer(flat(), tis.ELBO(), optimizer="adam", compile=True)
    for frozen in (False, False, True):
        trainer.model.encoder.requires_grad_(not frozen)
        trainer.fit(PIXELS, epochs=1)
    assert [graph.calls for graph in graphs] == [2, 1]


def test_a_failure_of_the_compiler_leaves_no_mark(monkeypatch, caplog):
    monkeypatch.setattr(step_graph, "compile_graph", lambda *_: 1 / 0)
    torch.testing.assert_close(train(flat, 2, True), train(flat, 2, False), rtol=0, atol=0)
    assert "division by zero" in caplog.text


@pytest.mark.parametrize("compile", [False, True])
def test_after_coarse_scores_a_run_stays_in_bfloat16_even_when_resumed(compile, tmp_path, monkeypatch):
    def ruinous(x, weight, bias):
        calls.append(x)
        return x.new_full((*x.shape[:-1], len(weight)), 50.0)

    def fit(model, epochs, **options):
        trainer = tis.Trainer(model, tis.IWAE(10), optimizer="adam", compile=compile, seed=0, **options)
        return trainer.fit(x, epochs=epochs, resume="checkpoint" in options)

    calls, x, path = [], torch.rand(16, 256), tmp_path / "c.pt"
    monkeypatch.setattr("torchis.runtime.precision._hardware", lambda: (False, frozenset({"cpu"})))
    monkeypatch.setattr("torchis.runtime.precision._LARGE_PRODUCT", 2**22)
    monkeypatch.setattr(operations, "int8_linear", ruinous)
    model = tis.VAE.mlp(256, 128, ())
    twin = copy.deepcopy(model)
    fit(model, 1, checkpoint=path, lr_schedule={0: 1})
    assert calls and Checkpoint.load(path).position.gave_up_int8
    calls.clear()
    fit(model, 2, checkpoint=path, lr_schedule={0: 1})
    fit(twin, 2, precision="bfloat16", lr_schedule={0: 1})
    assert not calls
    if compile:  # a step in Python is repeated from where the generator then stands
        torch.testing.assert_close(model.state_dict(), twin.state_dict(), rtol=0, atol=0)


@pytest.mark.skipif("TORCHIS_TEST_COMPILER" not in os.environ, reason="takes a minute: set TORCHIS_TEST_COMPILER")
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_the_compiler_keeps_the_step_as_it_is(device, monkeypatch, caplog):
    monkeypatch.setattr(step_graph, "compile_graph", compile_graph)
    found, expected = (train(lambda: Layers().double(), 12, compile, device=device) for compile in (True, False))
    torch.testing.assert_close(found, expected)
    assert "not compiled" not in caplog.text
