"""Every option of a run, defined once for config files, flags and help. The defaults are the demo."""

# ruff: noqa: RUF009  (option() makes a field)

import copy
from dataclasses import dataclass, field
from typing import Any, Literal

from ..models.heads import Likelihood, Prior, ProposalFamily
from ..objectives.terms import Gradient
from ..runtime.precision import Precision
from .columns import Kind

Method = Literal["iwae", "ais"]
#: The architectures that give each column of a table a likelihood of its own kind.
FOR_TABLES = ("mlp", "ladder")


def option(default: Any, help: str) -> Any:
    """A field with its line of help."""
    return field(default_factory=lambda: copy.deepcopy(default), metadata={"help": help})


@dataclass
class DatasetConfig:
    """How the data is read and divided."""

    validation: float | None = option(None, "count or fraction to hold out (default: a tenth, up to 1000)")
    test: float | Literal["all"] | None = option(
        None, "count or fraction to hold out, unless the data has a test set (default: a tenth)"
    )
    divisor: float | None = option(None, "divide the values by this (default: 255 for bytes, unless they are counts)")
    shape: list[int] | None = option(None, "reshape each example to this")
    columns: list[str | int] | None = option(
        None, "the columns of a table to use, by name or position from 1 (default: all but ids, labels and free text)"
    )
    exclude: list[str | int] = option([], "columns to leave out")
    kinds: dict[str | int, Kind] = option({}, "overrule the likelihood 'mixed', as in '{rooms: category, age: real}'")
    decimal: Literal[".", ","] | None = option(None, "the decimal mark of a table that does not show it")
    header: bool | None = option(None, "whether a table's first row of numbers is its header (default: by the others)")
    key: str | None = option(None, "the sheet or array to read, in a file that has several")
    channels: Literal["first", "last"] | None = option(None, "the axis of images' channels (default: by the shape)")
    seed: int = option(0, "seeds the shuffle before splitting")


@dataclass
class ModelConfig:
    """The model. What is not set takes the architecture's default."""

    architecture: Literal["mlp", "conv", "two_layer", "ladder"] = option("mlp", "which built-in VAE")
    latent: int | list[int] | None = option(
        None, "the number of latent variables; for two_layer, a pair; for ladder, those of a layer at each point"
    )
    hidden: list[int] | list[list[int]] | None = option(None, "widths of the hidden layers, such as 200,200")
    channels: list[int] | None = option(None, "widths of the convolutions")
    depth: int | list[int] | None = option(None, "a ladder's layers in each level, from the data up, such as 0,4,1")
    width: int | list[int] | None = option(None, "a ladder's features at each point of each level")
    likelihood: Literal[Likelihood, "mixed"] | None = option(
        None, "the family of p(x|z) (default: bernoulli; for a table with gaps or values outside [0, 1], mixed)"
    )
    proposal: ProposalFamily | None = option(None, "the family of q(z|x) (default: gaussian)")
    prior: Prior | None = option(None, "the family of p(z) (default: standard)")
    classes: int | None = option(None, "values that a categorical output can take")
    components: int | None = option(None, "logistics in the mixture of the likelihood logistic (default: 1)")
    class_path: str | None = option(None, "your own class or function instead, as module.Name")
    init_args: dict = option({}, "its arguments, such as '{width: 64}'")


@dataclass
class ObjectiveConfig:
    """The bound and its gradient. What is not set takes the bound's default."""

    bound: Literal["iwae", "elbo", "miwae", "piwae", "ciwae", "renyi"] = option("iwae", "what to maximise")
    k: int | None = option(None, "draws for each example (iwae: 50; 10 for the likelihood mixed, else 1 for a ladder)")
    gradient: Gradient | None = option(None, "how the gradient is estimated")
    backward_draws: int | Literal["all"] | None = option(None, "draws to backpropagate through")
    groups: int | None = option(None, "the groups that miwae and piwae divide the draws into")
    alpha: float | None = option(None, "the order of renyi")
    beta: float | None = option(None, "the share of the ELBO in ciwae")


@dataclass
class TrainingConfig:
    """Training. A schedule is a list of [share of training done, value]."""

    epochs: int | None = option(None, "passes over the data (default: enough to see 240,000 examples, up to 200)")
    batch_size: int = option(200, "examples in a step, over all processes")
    optimizer: Literal["muon", "soap", "adam"] | dict = option(
        "muon", "by name, or as '{class_path: torch.optim.SGD, init_args: {lr: 0.1}}'"
    )
    lr: float | None = option(None, "learning rate (default: 0.001 for adam; otherwise lower for a longer run)")
    lr_factors: dict | None = option(None, "factors on lr for parts of the model, such as '{encoder: 0.3}'")
    weight_decay: float | None = option(None, "decoupled decay (default: 0 for adam; otherwise lower for a longer run)")
    lr_schedule: list[list[float]] = option([[0.3, 1.0], [1.0, 0.0]], "a factor on the learning rate")
    kl_schedule: list[list[float]] | None = option(
        None, "the KL weight, such as '[[0,0.3],[0.05,1]]' (default: 1, after a warm-up for a ladder)"
    )
    k_schedule: list[list[float]] | None = option(None, "k from each point on, such as '[[0,5],[0.6,50]]'")
    max_grad_norm: float | None = option(None, "scale longer gradients down to this")
    skip_spikes: bool | None = option(None, "skip an update whose gradient spikes (default: for a ladder)")
    binarize: bool | None = option(None, "draw bits afresh at each use (default: for Bernoulli outputs)")
    keep_best: bool = option(True, "end with the best validated epoch, if there is validation data")
    precision: Precision = option("auto", "the precision of large matrix products")
    compile: bool | None = option(None, "compile the step (default: for long jobs)")
    save_every: float = option(30.0, "seconds between checkpoints")
    validate_every: int | None = option(None, "epochs between validations (default: about 40 in a run)")
    log_every: int = option(50, "steps between entries in TensorBoard")


@dataclass
class EvaluationConfig:
    """Evaluation. Both methods score the same examples, binarised once."""

    split: Literal["test", "validation", "train"] = option("test", "which examples")
    examples: int | Literal["all"] | None = option(
        None, "score at most this many, from the start of the split (default: 1000, or 100 for a convolutional ladder)"
    )
    methods: list[Method] = option(["iwae", "ais"], "the k-draw bound, AIS, or both")
    k: int = option(5000, "draws in the bound")
    stderr: float | None = option(None, "the error in nats that AIS aims at for each example (default: 0.04 to 0.09)")
    steps: int | None = option(None, "a fixed number of annealing steps instead")
    chains: int | None = option(None, "annealing chains for each example")
    chunk_size: int | None = option(None, "lower it to use less memory")
    block_size: int = option(100, "examples that one process scores and saves at a time")
    seed: int = option(0, "seeds the bits and the draws; runs that share it can be compared in pairs")


@dataclass
class Config:
    """The run."""

    data: str | dict = option(
        "mnist5k",
        "mnist5k, mnist, fashion-mnist; a table or a file of arrays; a folder; or '{class_path: module.Name}'",
    )
    seed: int = option(0, "seeds the initial weights and the training")
    device: str = option("auto", "cpu, cuda, cuda:1, ...")
    import_from: str | None = option(None, "folder with your modules (default: the config file's, or the current one)")
    dataset: DatasetConfig = field(default_factory=DatasetConfig)
    model: ModelConfig = field(default_factory=ModelConfig)
    objective: ObjectiveConfig = field(default_factory=ObjectiveConfig)
    training: TrainingConfig = field(default_factory=TrainingConfig)
    evaluation: EvaluationConfig = field(default_factory=EvaluationConfig)
