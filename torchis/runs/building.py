"""From a config to the data, the model and the objective. Only here is a user's code imported."""

import inspect
import math
import pkgutil
import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import constraints

from .. import objectives
from ..data import Examples, Splits
from ..models.gaps import MaskedVAE
from ..models.ladder import Ladder
from ..models.ladder_levels import levels_for
from ..models.logistic import EIGHT_BITS
from ..models.networks import as_shape
from ..models.program import Program
from ..models.tabular import Tabular, default_latent
from ..models.vae import VAE
from ..runtime.arguments import check_count, check_values
from ..runtime.devices import choose_device
from ..runtime.processes import on_main
from ..runtime.saving import MAX_EXPANDED_BYTES
from ..runtime.seeds import seeded
from ..training.checkpoint import Checkpoint
from ..training.feed import Feed, check_intensities, output_support
from ..training.trainer import OPTIMIZER_DEFAULTS
from .config import FOR_TABLES, Config
from .folder import RunFolder
from .preprocessing import Preprocessing

_BOUNDS = {name.lower(): getattr(objectives, name) for name in ("IWAE", "ELBO", "MIWAE", "PIWAE", "CIWAE", "Renyi")}
_DEFAULT_EXAMPLES_SEEN, _MOST_DEFAULT_EPOCHS = 240_000, 200
_MOST_EXAMPLES_CHECKED = 100_000
_LADDER_WARM_UP = 0.3  # of training, as in Vahdat and Kautz (2020); without it, a deep ladder may ignore its latents
MAX_MODEL_BYTES = 2**32


def data_source(config: Config) -> Any:
    """The name or path of the data, or what the user's class gives."""
    source = config.data if isinstance(config.data, str) else _named("data", config.data, config)()
    return vars(source) if isinstance(source, Splits) else source


def is_ladder(config: Config) -> bool:
    """Whether the model is the built-in ladder."""
    return config.model.architecture == "ladder" and config.model.class_path is None


def check_data(examples: Examples, name: str, model: nn.Module, feed: Feed) -> None:
    """Refuse bad values before a long job and not in the middle of it. Of a huge set, the first part is read."""
    seen, support = 0, output_support(model)
    with seeded(0):
        for chunk in examples.chunks():
            place = f"the {name} data" + (f" from example {seen}" if seen else "")
            if takes_gaps(model) and chunk.is_floating_point():
                gaps, chunk = bool(chunk.isnan().any()), chunk.where(~chunk.isnan(), 0)
                if gaps and support is constraints.boolean and (chunk % 1 > 0).any():
                    raise ValueError(f"{place}: beside gaps, a Bernoulli takes only 0 and 1. See --model.likelihood.")
            cure = "Drop or fill in those values, or choose a --model.likelihood, which leaves NaN out."
            check_values(place, chunk.float(), allow_neg_inf=False, cure=cure)
            check_examples(chunk, place, support, feed.binarize)
            if (seen := seen + len(chunk)) >= _MOST_EXAMPLES_CHECKED:
                break


def check_examples(x: Tensor, place: str, support: constraints.Constraint | None, binarize: bool) -> None:
    """Raise unless a likelihood with this support can describe ``x``, after it is binarised if that is asked."""
    counted = isinstance(support, constraints.integer_interval) or support in (
        constraints.nonnegative_integer,
        EIGHT_BITS,
    )
    try:
        if binarize or support is constraints.boolean:
            check_intensities(x)
        elif support is not None and counted and not (valid := support.check(x)).all():
            raise ValueError(f"{x[~valid][0]:g} lies outside the likelihood's support, {support}.")
    except ValueError as error:
        raise ValueError(f"{place}: {error} See --model.likelihood and --dataset.divisor.") from None


def takes_gaps(model: nn.Module) -> bool:
    """Whether ``model`` may leave NaN out as it is."""
    return isinstance(model, Program) and model._takes_gaps


def taking_gaps(model: nn.Module) -> Program:
    """``model`` as one that leaves NaN out of its likelihood."""
    if isinstance(model, VAE):
        return MaskedVAE(model)
    if not isinstance(model, Program):
        raise ValueError(
            f"the data has missing values, and {type(model).__name__} cannot leave them out. Fill them in, or write "
            "the model as a tis.Program that masks them."
        )
    return model._taking_gaps()


def trained_model(run: RunFolder, config: Config, chosen: Preprocessing | None) -> tuple[nn.Module, Checkpoint]:
    """The run's model with the weights that it settled on, and the checkpoint that they came from."""
    checkpoint = on_main(lambda: Checkpoint.load(run.checkpoint))
    model = build_model(config, chosen, run.checkpoint_bytes())
    checkpoint.restore(model)
    return model.to(choose_device(config.device)).eval(), checkpoint


def build_model(config: Config, chosen: Preprocessing | None = None, checkpoint_bytes: int | None = None) -> nn.Module:
    """The untrained model, for a checkpoint of that size if any. This fills in the architecture's defaults."""
    section = config.model
    with seeded(config.seed):
        if section.class_path is None:
            if section.init_args:
                raise ValueError("model.init_args needs model.class_path.")
            _check_size(build := _built_in(config, chosen), checkpoint_bytes)
            return build()
        _settle(
            section,
            "model",
            lambda: None,
            "your own class, which takes init_args",
            ("class_path", "init_args", "architecture"),
        )
        model = _named("model", {"class_path": section.class_path, "init_args": section.init_args}, config)()
    if not isinstance(model, nn.Module):
        raise TypeError(f"model.class_path must give a torch Module; {section.class_path} gave {type(model).__name__}.")
    return model


def _built_in(config: Config, chosen: Preprocessing | None) -> Callable[[], nn.Module]:
    section, own = config.model, ("architecture", "class_path", "init_args")
    if (section.likelihood == "mixed") != bool(chosen and chosen.mixed):
        raise ValueError(f"the run's preprocessing does not go with model.likelihood = {section.likelihood!r}.")
    if section.architecture == "ladder":
        return _ladder(config, chosen, own)
    if chosen and chosen.mixed:
        if section.architecture not in FOR_TABLES:
            raise ValueError(
                f"the likelihood 'mixed' needs the architecture mlp or ladder, not {section.architecture}."
            )
        section.latent = default_latent(len(chosen.columns)) if section.latent is None else section.latent
        arguments = _settle(section, "model", Tabular, "the likelihood 'mixed'", (*own, "likelihood"))
        return partial(Tabular, chosen.families, **arguments)
    factory = getattr(VAE, section.architecture)
    build = partial(factory, config.dataset.shape, **_settle(section, "model", factory, section.architecture, own))
    return (lambda: MaskedVAE(build())) if chosen and chosen.gaps else build


def _ladder(config: Config, chosen: Preprocessing | None, own: tuple[str, ...]) -> Callable[[], nn.Module]:
    section, shape = config.model, as_shape(config.dataset.shape or ())
    binary = section.likelihood in (None, "bernoulli")
    levels = levels_for(shape, section.depth, section.width, section.latent, binary=binary)
    for name in ("depth", "width", "latent"):  # stored in full, so that the run opens whatever the defaults become
        setattr(section, name, [getattr(level, name) for level in levels])
    arguments = _settle(section, "model", Ladder, "ladder", own)
    if chosen and chosen.mixed:
        arguments["likelihood"] = chosen.families
    return partial(Ladder, shape, **arguments, gaps=bool(chosen and (chosen.gaps or chosen.mixed)))


def _check_size(build: Callable[[], nn.Module], checkpoint_bytes: int | None) -> None:
    """Build the model without its memory, to see how much that would be."""
    try:
        with seeded(0), torch.device("meta"):
            size: float = sum(tensor.nbytes for tensor in build().state_dict().values())
    except (RuntimeError, TypeError) as error:
        if "overflow" not in str(error).lower():
            raise
        size = math.inf
    if checkpoint_bytes is not None and size > max(checkpoint_bytes, MAX_EXPANDED_BYTES):
        raise ValueError(
            f"the config describes a model of {size:,} bytes, and the checkpoint has {checkpoint_bytes:,}."
        )
    if size > MAX_MODEL_BYTES:
        raise ValueError(
            f"the model would take {size:,} bytes, above the limit of {MAX_MODEL_BYTES:,} for a built-in one. "
            "Make it smaller, or build it through model.class_path."
        )


def build_objective(config: Config) -> objectives.Objective:
    """The objective. This fills in the bound's defaults."""
    section = config.objective
    if is_ladder(config) and section.bound == "iwae" and section.k is None:
        section.k = 1  # a hierarchy gains more from further steps than from further draws
    arguments = _settle(section, "objective", _BOUNDS[section.bound], section.bound, ("bound",))
    if arguments.get("backward_draws") == "all":
        arguments["backward_draws"] = None
    return _BOUNDS[section.bound](**arguments)


def trainer_options(config: Config, data: Splits) -> dict[str, Any]:
    """The trainer's keywords, and ``epochs``. This fills in the defaults that depend on the data or the optimiser."""
    section = config.training
    if not len(data.train):
        raise ValueError("no example is left to train on. Hold out fewer with --dataset.test and --dataset.validation.")
    if section.epochs is None:
        section.epochs = min(math.ceil(_DEFAULT_EXAMPLES_SEEN / len(data.train)), _MOST_DEFAULT_EPOCHS)
    check_count("training.epochs", section.epochs)
    check_count("training.batch_size", section.batch_size)
    if is_ladder(config) and section.kl_schedule is None:
        section.kl_schedule = [[0.0, 0.01], [_LADDER_WARM_UP, 1.0]]
    if section.validate_every is None:
        section.validate_every = max(round(section.epochs / 40), 1)
    options: dict[str, Any] = {"keep_best": section.keep_best and len(data.validation) > 0, "seed": config.seed}
    if isinstance(section.optimizer, dict):
        options["optimizer"] = _named("training.optimizer", section.optimizer, config)
    else:
        defaults = OPTIMIZER_DEFAULTS[section.optimizer]
        if section.optimizer != "adam":
            defaults = _matrix_defaults(section.epochs * math.ceil(len(data.train) / section.batch_size))
        for name, default in defaults.items():
            setattr(section, name, default if getattr(section, name) is None else getattr(section, name))
    return asdict(section) | options


def _matrix_defaults(steps: int) -> dict[str, float]:
    """A rule of thumb from runs on MNIST: a longer run wants a lower rate, and decay that takes half the run to act."""
    lr = min(0.004 * (15_000 / steps) ** 0.3, 0.01)
    return {"lr": float(f"{lr:.2g}"), "weight_decay": float(f"{min(2 / (lr * steps), 0.3):.2g}")}


def _settle(section: Any, name: str, factory: Callable[..., Any], label: str, own: tuple[str, ...]) -> dict[str, Any]:
    """The arguments for ``factory`` in ``section``, whose unset ones take the factory's defaults."""
    parameters, arguments = inspect.signature(factory).parameters, {}
    for key, value in asdict(section).items():
        if key in parameters:
            default = parameters[key].default
            arguments[key] = _as_lists(default) if value is None and default is not inspect.Parameter.empty else value
            setattr(section, key, arguments[key])
        elif value is not None and key not in own:
            raise ValueError(f"{name}.{key} does not apply to {label}. Remove it, or set it to null.")
    return arguments


def _as_lists(value: Any) -> Any:
    return [_as_lists(item) for item in value] if isinstance(value, tuple) else value


def _named(key: str, spec: dict[str, Any], config: Config) -> Callable[..., Any]:
    """What ``{class_path, init_args}`` names, with its arguments bound. They may name further classes."""
    path, arguments = spec.get("class_path"), spec.get("init_args") or {}
    if spec.keys() - {"class_path", "init_args"} or not isinstance(path, str) or not isinstance(arguments, dict):
        raise ValueError(f"{key} must be like {{class_path: module.Name, init_args: {{size: 3}}}}; got {spec}.")
    if config.import_from is not None and config.import_from not in sys.path:
        sys.path.insert(0, config.import_from)
    try:
        factory = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"{key}: cannot import {path} ({error}). Write module.Name, and give the module's folder as --import_from."
        ) from error
    try:
        inspect.signature(factory).bind_partial(**arguments)
    except TypeError as error:
        raise ValueError(f"{key}: {path} does not take these init_args: {error}.") from error
    except ValueError:  # some built-ins have no signature
        pass

    def built(value: Any) -> Any:
        if isinstance(value, dict):
            return _named(key, value, config)() if "class_path" in value else {k: built(v) for k, v in value.items()}
        return [built(item) for item in value] if isinstance(value, list) else value

    return partial(factory, **{name: built(value) for name, value in arguments.items()})
