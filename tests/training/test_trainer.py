import copy
import math
import signal
from functools import partial

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.distributions import Independent, Normal, TransformedDistribution
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torchis as tis
from torchis.runtime.interrupts import Terminated
from torchis.training.checkpoint import Checkpoint

PIXELS = torch.rand(22, 16, generator=torch.Generator().manual_seed(0))


def small_vae(**options):
    return tis.VAE.mlp(16, latent=2, hidden=(8,), **options)


def same_weights(first, second):
    return all(a.equal(b) for a, b in zip(first.state_dict().values(), second.state_dict().values(), strict=True))


class Spy:
    """An objective that records its training calls, and calls ``hook`` with the number of each."""

    def __init__(self, hook=lambda step: None, k=12):
        self.inner, self.hook, self.calls = tis.IWAE(k), hook, []

    def __call__(self, model, x, **options):
        if model.training:
            self.calls.append((x, options))
            self.hook(len(self.calls))
        return self.inner(model, x, **options)


class Shifted(nn.Module):
    """z ~ N(θ, 1) and x | z ~ N(z, 1), so the best θ is the data's mean. It is no VAE."""

    def __init__(self):
        super().__init__()
        self.theta, self.encoder = nn.Parameter(torch.zeros(())), nn.Parameter(torch.zeros(3))

    def forward(self, x, z=None):
        if z is None:
            return Normal(self.encoder[0] * x + self.encoder[1], self.encoder[2].exp())
        return Normal(self.theta, 1).log_prob(z) + Normal(z, 1).log_prob(x)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(PIXELS[torch.randperm(len(PIXELS))])


SOURCES = {
    "tensor": lambda: PIXELS,
    "array": lambda: PIXELS.double().numpy(),
    "dataset": lambda: TensorDataset(PIXELS, torch.zeros(22)),
    "loader": lambda: DataLoader(TensorDataset(PIXELS), 5, shuffle=True),
    "loader with a generator": lambda: DataLoader(PIXELS, 5, shuffle=True, generator=torch.Generator()),
    "stream": Stream,
}


def test_it_reaches_the_exact_maximum_likelihood():
    x, model = 2 + math.sqrt(2) * torch.randn(200), Shifted()
    history = tis.Trainer(model, tis.IWAE(5), optimizer="adam", lr=0.1).fit(x, epochs=100, validation=x)
    assert model.theta.item() == pytest.approx(x.mean().item(), abs=0.05)
    exact = Normal(x.mean(), math.sqrt(2)).log_prob(x).mean().item()
    assert history.validation_bound[100] == pytest.approx(exact, abs=0.01)
    assert history.train_bound[100] == pytest.approx(exact, abs=0.01)
    assert history.active_units[100] == 1


@pytest.mark.parametrize("source", SOURCES)
def test_each_epoch_meets_every_example_once(source):
    spy = Spy()
    tis.Trainer(small_vae(), spy, batch_size=5, binarize=False).fit(SOURCES[source](), epochs=2)
    first, second = torch.cat([x for x, _ in spy.calls])[:, 0].chunk(2)
    assert first.sort().values.equal(PIXELS[:, 0].sort().values)
    assert second.sort().values.equal(first.sort().values) and not second.equal(first)


def test_a_memory_mapped_array_is_read_a_batch_at_a_time(tmp_path):
    sizes = []

    class Watched(np.memmap):
        def __getitem__(self, index):
            sizes.append(len(rows := np.asarray(self)[index]))
            return rows

    np.save(tmp_path / "x.npy", np.zeros((9000, 16), np.float32))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r").view(Watched)
    assert tis.Trainer(small_vae(), tis.IWAE(2), batch_size=3000).fit(mapped, epochs=1).steps == 3
    assert sizes.count(3000) == 3 and max(sizes) < 9000


def test_pixels_are_binarised_afresh_for_bernoulli_outputs_only():
    spy, grey = Spy(), torch.full((100, 16), 0.3)
    tis.Trainer(small_vae(), spy).fit(grey, epochs=2)
    (first, _), (second, _) = spy.calls
    assert first.unique().tolist() == [0, 1] and first.sum(0).ne(second.sum(0)).any()
    assert first.mean().item() == pytest.approx(0.3, abs=4 * math.sqrt(0.21 / first.numel()))
    assert grey.eq(0.3).all()
    tis.Trainer(small_vae(likelihood="gaussian"), spy).fit(grey, epochs=1)
    assert spy.calls[-1][0].equal(grey)


def test_k_is_constant_unless_a_schedule_asks_and_schedules_follow_their_points():
    model, rates = small_vae(), []
    tis.Trainer(model, spy := Spy()).fit(PIXELS, epochs=3)
    assert [options for _, options in spy.calls] == [{}] * 3

    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    spy = Spy(lambda step: rates.append(optimizer.param_groups[0]["lr"]))
    schedules = {"k_schedule": {0: 2, 0.5: 7}, "kl_schedule": [(0, 0.2), (0.5, 1)], "lr_schedule": lambda t: 1 - t}
    tis.Trainer(model, spy, optimizer=optimizer, **schedules).fit(PIXELS, epochs=4)
    assert [options["k"] for _, options in spy.calls] == [2, 2, 7, 7]
    assert [options["kl_weight"] for _, options in spy.calls] == pytest.approx([0.2, 0.6, 1, 1])
    assert rates == pytest.approx([0.01, 0.0075, 0.005, 0.0025])
    assert optimizer.param_groups[0]["lr"] == 0.01


@pytest.mark.parametrize("optimizer", [partial(torch.optim.SGD, lr=0.1), partial(torch.optim.LBFGS, max_iter=3)])
def test_any_torch_optimizer_trains(optimizer):
    history = tis.Trainer(Shifted(), tis.IWAE(5)).fit(3 + torch.randn(50), epochs=5, optimizer=optimizer)
    assert history.train_bound[5] > history.train_bound[1] + 1


def test_max_grad_norm_limits_the_step():
    model, sgd = Shifted(), partial(torch.optim.SGD, lr=1.0)
    tis.Trainer(model, tis.IWAE(5), optimizer=sgd, max_grad_norm=0.01).fit(torch.full((9,), 5.0), epochs=1)
    assert nn.utils.parameters_to_vector(model.parameters()).norm().item() == pytest.approx(0.01, rel=1e-3)


def test_a_seed_repeats_a_run_and_modes_generator_and_handlers_are_left_alone():
    first = small_vae().eval()
    second, state, handler = copy.deepcopy(first), torch.get_rng_state(), signal.getsignal(signal.SIGINT)
    tis.Trainer(first, tis.IWAE(3), seed=1).fit(PIXELS, epochs=2)
    tis.Trainer(second, tis.IWAE(3), seed=1).fit(PIXELS, epochs=2, validation=PIXELS)
    assert same_weights(first, second) and not first.training
    assert torch.get_rng_state().equal(state) and signal.getsignal(signal.SIGINT) is handler


def test_keep_best_ends_with_the_best_validated_weights(tmp_path):
    model, path = Shifted(), tmp_path / "c.pt"
    trainer = tis.Trainer(model, tis.IWAE(20), optimizer="adam", lr=0.3, keep_best=True, checkpoint=path)
    history = trainer.fit(torch.full((9,), 4.0), epochs=30, validation=torch.ones(200))
    assert history.best_epoch == max(history.validation_bound, key=history.validation_bound.get) < 30
    assert model.theta < 2.5 < Checkpoint.load(path).model["theta"]
    Checkpoint.load(path).restore(loaded := Shifted())
    assert same_weights(model, loaded)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    ("number", "stop", "step"), [(signal.SIGINT, KeyboardInterrupt, 7), (signal.SIGTERM, Terminated, 5)]
)
def test_a_signal_saves_first_and_the_resumed_run_ends_the_same(tmp_path, source, number, stop, step):
    def fit(model, hook=lambda step: None, **options):
        trainer = tis.Trainer(model, Spy(hook), batch_size=5, k_schedule={0: 2, 0.5: 12}, **options)
        return trainer.fit(SOURCES[source](), epochs=3, validation=PIXELS, resume="checkpoint" in options)

    alone, path = small_vae(), tmp_path / "c.pt"
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        with pytest.raises(stop):
            fit(copy.deepcopy(alone), lambda now: now == step and signal.raise_signal(number), seed=3, checkpoint=path)
    finally:
        signal.signal(signal.SIGINT, before)
    assert Checkpoint.load(path).position.step == step
    expected, found = fit(alone, seed=3), fit(resumed := small_vae(), checkpoint=path)
    assert same_weights(alone, resumed)
    assert found.train_bound == pytest.approx(expected.train_bound, rel=1e-12)
    assert found.validation_bound == expected.validation_bound


def test_it_saves_even_if_the_signal_has_ended_the_loaders_workers(tmp_path):
    def loader():
        yield PIXELS
        signal.raise_signal(signal.SIGTERM)
        raise RuntimeError("DataLoader worker exited unexpectedly")

    with pytest.raises(Terminated):
        tis.Trainer(small_vae(), tis.IWAE(2), checkpoint=tmp_path / "c.pt").fit(loader(), epochs=1)
    assert Checkpoint.load(tmp_path / "c.pt").position.step == 1


def test_numpy_scalars_among_the_options_leave_the_checkpoint_loadable(tmp_path):
    options = {"lr": np.float64(0.01), "seed": np.int64(1), "batch_size": np.int64(11), "lr_schedule": np.cos}
    tis.Trainer(small_vae(), tis.IWAE(2), checkpoint=tmp_path / "c.pt", **options).fit(PIXELS, epochs=np.int64(1))
    assert Checkpoint.load(tmp_path / "c.pt").position.step == 2


def test_a_checkpoint_is_not_overwritten_or_resumed_into_something_else(tmp_path):
    trainer = partial(tis.Trainer, objective=tis.IWAE(2), checkpoint=tmp_path / "c.pt")
    trainer(small_vae()).fit(PIXELS, epochs=1)
    with pytest.raises(FileExistsError, match="resume=True"):
        trainer(small_vae()).fit(PIXELS, epochs=1)
    for other, message in [
        (trainer(small_vae(), batch_size=3), "same data and batch size"),
        (trainer(small_vae(), optimizer="adam"), "trained by Muon"),
        (trainer(tis.VAE.mlp(16, latent=3, hidden=(8,))), "another model"),
    ]:
        with pytest.raises(ValueError, match=message):
            other.fit(PIXELS, epochs=2, resume=True)


@pytest.mark.parametrize("fault", ["data", "loss", "gradient"])
def test_nan_stops_training_with_its_cause_and_keeps_the_last_good_checkpoint(tmp_path, fault):
    model, x = Shifted(), torch.randn(8)

    def spoil(step):
        if step == 3 and fault == "data":
            x[2] = math.nan
        if step == 4 and fault == "loss":
            model.register_forward_hook(lambda _, inputs, out: out * math.nan if len(inputs) == 2 else out)
        if step == 4 and fault == "gradient":
            model.theta.register_hook(lambda gradient: gradient * math.nan)

    cause = {"data": "the batch: 1 NaN", "loss": "the loss is NaN", "gradient": "the gradient of theta"}[fault]
    with pytest.raises(ValueError, match=f"stopped at step 4: {cause}.*holds the state after step 3"):
        tis.Trainer(model, Spy(spoil), checkpoint=tmp_path / "c.pt", save_every=0).fit(x, epochs=9)
    Checkpoint.load(tmp_path / "c.pt").restore(saved := Shifted())
    assert same_weights(model, saved) and saved.theta.isfinite() and saved.theta != 0


def test_weights_that_the_optimizer_ruins_never_reach_the_checkpoint(tmp_path):
    options = {"optimizer": partial(torch.optim.SGD, lr=3e38), "checkpoint": tmp_path / "c.pt"}
    with pytest.raises(ValueError, match="the parameter theta"):
        tis.Trainer(Shifted(), tis.IWAE(5), **options).fit(torch.full((9,), 50.0), epochs=1)
    assert Checkpoint.load(tmp_path / "c.pt").model["theta"] == 0


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({}, 255 * PIXELS, r"pixels must lie in \[0, 1\]"),
        ({}, PIXELS[:, :9], "shape"),
        ({}, PIXELS[:0], "no examples"),
        ({}, "mnist5k", "tis.data.load"),
        ({}, iter([PIXELS]), "no batch in epoch 2"),
        ({}, DataLoader([{"x": PIXELS[0]}]), "got dict"),
        ({"optimizer": "sgd"}, PIXELS, "'muon', 'soap', 'adam'"),
        ({"optimizer": torch.optim.Adam, "lr": 0.1}, PIXELS, "lr can only go with a named"),
        ({"optimizer": lambda _: torch.optim.Adam(Shifted().parameters())}, PIXELS, "none of the model's"),
        ({"k_schedule": {0: 2.5}}, PIXELS, "whole numbers"),
        ({"lr_schedule": {10: 0.1}}, PIXELS, "shares of training"),
        ({"keep_best": True}, PIXELS, "validation="),
        ({"device": "gpu"}, PIXELS, "device must be"),
        ({"device": "cuda:99"}, PIXELS, "not available"),
    ],
)
def test_bad_input_is_named(options, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tis.Trainer(small_vae(), tis.IWAE(2), **options).fit(data, epochs=2)


def test_the_log_holds_the_bound_the_weights_and_pictures(tmp_path):
    with tis.TensorBoardLogger(tmp_path) as logger:
        history = tis.Trainer(small_vae(), tis.IWAE(30), logger=logger).fit(PIXELS, epochs=2, validation=PIXELS)
    events = EventAccumulator(str(tmp_path)).Reload()
    tags = events.Tags()
    assert {"train/bound", "weights/ess", "weights/non_finite", "validation/active_units"} <= set(tags["scalars"])
    assert set(tags["images"]) == {"samples", "reconstructions"} and "weights/log_weights" in tags["histograms"]
    assert events.Scalars("validation/bound")[-1].value == pytest.approx(history.validation_bound[2])


def test_active_units_are_counted_without_a_closed_form_mean():
    class TwoOfFive(Shifted):
        def forward(self, x, z=None):
            if z is None:
                return TransformedDistribution(
                    Independent(Normal(x[:, None] * torch.tensor([1, 0.2, 0, 0, 0]), 1), 1), []
                )
            return Normal(self.theta, 1).log_prob(z).sum(-1)

    x = torch.randn(1000)
    assert tis.Trainer(TwoOfFive(), tis.IWAE(2)).fit(x[:5], epochs=1, validation=x).active_units == {1: 2}


@pytest.mark.cuda
@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_on_a_gpu_it_learns_and_its_checkpoint_resumes_on_a_cpu(tmp_path, precision):
    x, options = torch.eye(16)[:4].repeat(25, 1), {"checkpoint": tmp_path / "c.pt", "lr": 0.03}
    trainer = tis.Trainer(small_vae(), tis.IWAE(12), device="cuda", precision=precision, **options)
    history = trainer.fit(x, epochs=100, validation=x)
    assert history.validation_bound[100] > history.validation_bound[1] + 0.5
    assert tis.Trainer(small_vae(), tis.IWAE(12), **options).fit(x, epochs=101, resume=True).steps == 101


def test_inference_mode_is_named_as_the_cause():
    trainer = tis.Trainer(small_vae(), tis.IWAE(k=2))
    with torch.inference_mode(), pytest.raises(RuntimeError, match="inference_mode"):
        trainer.fit(PIXELS, epochs=1)
