"""The trainer: its options, and what it makes of them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import torch
from torch import nn
from torch.optim import Optimizer

from ..models.intake import Intake
from ..models.program import Program
from ..runtime.arguments import check_choice, check_count, check_positive
from ..runtime.devices import choose_device, made_current
from ..runtime.precision import Precision
from ..runtime.processes import gather, join_processes, on_main
from ..runtime.saving import previous_version
from ..runtime.seeds import seeded
from .batches import Batches
from .checkpoint import Checkpoint, History, Position
from .graph_cache import GraphCache
from .groups import parameter_groups
from .loop import Loop
from .muon import Muon
from .ramps import ramp, staircase
from .settings import OptimizerLike, TrainerSettings
from .soap import SOAP

OPTIMIZER_DEFAULTS = {
    "muon": {"lr": 0.004, "weight_decay": 0.03},
    "soap": {"lr": 0.004, "weight_decay": 0.03},
    "adam": {"lr": 0.001, "weight_decay": 0.0},
}
_LINEAR_DECAY = {0.3: 1.0, 1.0: 0.0}


@dataclass(eq=False, repr=False)
class Trainer(TrainerSettings):
    """Fits a model to data by an objective, in one process or under ``torchrun``.

    A *schedule* is a function of the share of training that is done, or the points ``{share: value}`` that it
    passes through.

    Args:
        model: A :class:`Program`, a :class:`VAE`, or any module that is a :class:`LatentModel`.
        objective: Such as ``IWAE(k=50)``.
        optimizer: ``"muon"``, ``"soap"``, ``"adam"``, any torch optimiser, or a function from parameters to one.
        lr: For a named optimiser: by default 0.004, or 0.001 for Adam.
        lr_factors: For a named optimiser: factors on ``lr`` for modules or parameters, by name, such as
            ``{"encoder": 0.3}``. The longest name that fits counts.
        weight_decay: For a named optimiser: by default 0.03, or 0 for Adam.
        batch_size: Examples in a step, over all processes. A ``DataLoader`` keeps its own.
        lr_schedule: A factor on the learning rate. By default a named optimiser's falls linearly to zero over
            the last 70%, and your own is left alone.
        kl_schedule: The KL weight: ``{0: 0.3, 0.05: 1}`` warms up over the first 5%.
        k_schedule: The draws from each point on, such as ``{0: 5, 0.6: 50}``. Validation uses the objective's.
        max_grad_norm: Longer gradients are scaled down to this.
        skip_spikes: Whether to skip and count an update whose gradient is ten times as long as the recent ones.
            By default, for a :class:`Ladder` alone.
        binarize: Whether to draw bits from values in [0, 1] afresh at each use. By default, if the model's
            likelihood is Bernoulli; for a program, in each tensor that it observes so, whole and with no mask.
        keep_best: Whether to end with the weights of the best validated epoch, and not the last.
        device: Where to move the model; ``"auto"`` is a GPU if there is one. By default it stays where it is.
        precision: Of large matrix products: ``"float32"``, ``"bfloat16"``, or ``"auto"`` for bfloat16 where the
            hardware has it. Weights, sums and validation stay float32.
        compile: Whether to compile the whole step. By default, for a job long enough to repay it.
        checkpoint: A file to save to: at the start and the end, on Ctrl-C and SIGTERM, and in between.
        save_every: Seconds between saves.
        validate_every: Epochs between validations.
        log_every: Steps between entries in the log.
        logger: Gets the bound, the weights' diagnostics, the active units, samples and reconstructions.
        seed: Makes the run repeatable. By default it is drawn from torch's generator.
        progress: Whether to show a bar on a terminal.

    Example:
        >>> model, data = tis.VAE.mlp(16, latent=2, hidden=(8,)), torch.rand(64, 16)
        >>> tis.Trainer(model, tis.IWAE(k=5)).fit(data, epochs=2)
        History(epochs=2, train_bound=-11..., seconds=...)
    """

    def __post_init__(self) -> None:
        if not isinstance(self.model, nn.Module) or not callable(self.objective):
            raise TypeError(
                "expected a module and an objective, as in Trainer(model, IWAE(k=50)); "
                f"got {type(self.model).__name__} and {type(self.objective).__name__}."
            )
        if isinstance(self.model, nn.parallel.DistributedDataParallel):
            self.model = self.model.module
        for name in ("batch_size", "validate_every", "log_every"):
            setattr(self, name, check_count(name, getattr(self, name)))
        for name in ("lr", "max_grad_norm"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        check_choice("precision", self.precision, get_args(Precision))
        self._ready = False
        if not isinstance(self.model, Program) or self.model._initialized:
            self._set_up()
        self._schedules(self.optimizer)
        self._position: Position | None = None
        self._graphs = GraphCache()

    def fit(
        self,
        data: Any,
        *,
        epochs: int,
        validation: Any = None,
        resume: bool = False,
        optimizer: OptimizerLike | None = None,
    ) -> History:
        """Train the model in place. A second call goes on from these weights, with its schedules started anew.

        Args:
            data: A tensor, an array (memory-mapped or not), a tuple or dict of those, a ``Dataset`` or a
                ``DataLoader``. A program gets tuples whole; any other model gets the first entry, with a warning.
            epochs: Passes over the data, counting those made before a resume.
            validation: Held-out data of any of the same kinds.
            resume: Whether to go on from ``checkpoint``, if it exists. Otherwise an existing file is an error.
            optimizer: Replaces the trainer's own from here on.

        Raises:
            ValueError: If the loss or a gradient turns NaN. The checkpoint then holds the last good state saved.
        """
        check_count("epochs", epochs)
        if torch.is_inference_mode_enabled():
            raise RuntimeError("fit needs gradients, which torch.inference_mode() forbids. Call it outside that block.")
        whole = isinstance(self.model, Program)
        batches = Batches(data, self.batch_size, shuffle=True, whole=whole)
        held_out = None if validation is None else Batches(validation, self.batch_size, shuffle=False, whole=whole)
        if batches.count == 0 or (held_out is not None and held_out.count == 0):
            raise ValueError(f"{'validation' if batches.count else 'data'} has no examples.")
        if self.keep_best and held_out is None:
            raise ValueError("keep_best needs data to judge by: pass validation= to fit.")
        if not self._ready:
            self._initialize(batches, self.optimizer if optimizer is None else optimizer)
        elif optimizer is not None:
            self.optimizer, self._optimizer = optimizer, self._make_optimizer(optimizer)
        device = Intake.of(self.model).device or torch.get_default_device()
        join_processes(device)
        saved = self._saved(resume)
        if saved is None:
            seed = gather(int(torch.randint(2**62, (), device="cpu")) if self.seed is None else int(self.seed))[0]
            rates = [float(group["lr"]) for group in self._optimizer.param_groups]
            self._position = Position(seed, batches.count, rates, self._position.step if self._position else 0)
        elif saved.position.batches_per_epoch != batches.count:
            raise ValueError(
                f"{self.checkpoint} was trained with {saved.position.batches_per_epoch} batches an epoch, and this "
                f"run has {batches.count}. Resume with the same data and batch size."
            )
        else:
            saved.restore(self.model, self._optimizer)
            self._position = saved.position
        best = saved.best_model if saved else None
        loop = Loop(self, self._optimizer, self._graphs, self._schedules(self.optimizer), self._position, best)
        with made_current(device):
            loop.run(batches, held_out, epochs)
        return self._position.history()

    def _set_up(self) -> None:
        if self.device is not None:
            self.model.to(choose_device(self.device))
        self._optimizer, self._ready = self._make_optimizer(self.optimizer), True

    def _initialize(self, batches: Batches, optimizer: OptimizerLike) -> None:
        """Set up for a program that has its parameters only once it has run."""
        assert isinstance(self.model, Program)
        known = set(self.model.parameters())
        if (batch := batches.first()) is None:
            raise ValueError("data has no examples.")
        with seeded(self.seed):
            self.model._initialize(batch)
        if isinstance(optimizer, Optimizer):
            known |= {parameter for group in optimizer.param_groups for parameter in group["params"]}
            if new := [name for name, p in self.model.named_parameters() if p.requires_grad and p not in known]:
                raise ValueError(
                    f"the optimizer was built before the parameter {new[0]} existed. Build it again now, or pass a "
                    "function from parameters to an optimizer."
                )
        self.optimizer = optimizer
        self._set_up()

    def _saved(self, resume: bool) -> Checkpoint | None:
        if self.checkpoint is None:
            if resume:
                raise ValueError("resume=True needs a file to resume from: pass checkpoint= to the Trainer.")
            return None
        path = Path(self.checkpoint)
        if not on_main(path.exists):
            if resume and on_main(previous_version(path).exists):
                raise FileNotFoundError(
                    f"{path} is missing. Copy {previous_version(path)} to it to go on, or delete that to start again."
                )
            return None
        if not resume and self._position is None:
            raise FileExistsError(f"{path} exists. Pass resume=True to go on from it, or choose another file.")
        return on_main(lambda: Checkpoint.load(path)) if resume else None

    def _make_optimizer(self, choice: OptimizerLike) -> Optimizer:
        if not any(parameter.requires_grad for parameter in self.model.parameters()):
            raise ValueError(f"{type(self.model).__name__} has no parameter to train.")
        settings: dict[str, Any] = {"lr": self.lr, "weight_decay": self.weight_decay}
        settings = {name: float(value) for name, value in settings.items() if value is not None}
        if isinstance(choice, str):
            settings = OPTIMIZER_DEFAULTS[check_choice("optimizer", choice, OPTIMIZER_DEFAULTS)] | settings
            groups = parameter_groups(self.model, settings["lr"], {} if self.lr_factors is None else self.lr_factors)
            if choice == "adam":
                # One group where one serves, as the stored checkpoints have it.
                return torch.optim.AdamW(
                    self.model.parameters() if self.lr_factors is None else groups, fused=True, **settings
                )
            return (Muon if choice == "muon" else SOAP)(groups, **settings)
        if given := [*settings, *(["lr_factors"] if self.lr_factors else [])]:
            raise ValueError(f"{' and '.join(given)} can only go with a named optimizer; set it on your own.")
        optimizer = choice if isinstance(choice, Optimizer) else choice(self.model.parameters())
        held = {parameter for group in optimizer.param_groups for parameter in group["params"]}
        if held.isdisjoint(self.model.parameters()):
            raise ValueError("optimizer holds none of the model's parameters; build it from model.parameters().")
        return optimizer

    def _schedules(self, optimizer: OptimizerLike) -> dict[str, Callable[[float], Any]]:
        """The learning rate's factor as ``lr``, and the objective's keywords."""
        default = _LINEAR_DECAY if isinstance(optimizer, str) else None
        lr_schedule = default if self.lr_schedule is None else self.lr_schedule
        schedules: dict[str, Callable[[float], Any]] = {}
        if lr_schedule is not None:
            schedules["lr"] = ramp("lr_schedule", lr_schedule)
        if self.kl_schedule is not None:
            schedules["kl_weight"] = ramp("kl_schedule", self.kl_schedule)
        if self.k_schedule is not None:
            schedules["k"] = staircase("k_schedule", self.k_schedule)
        return schedules
