"""Faster arithmetic for any module, by swapping a few of torch's functions while a block runs."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, Literal, TypeAlias, get_args

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack, _pop_mode_temporarily

from . import operations
from .arguments import check_choice
from .devices import processor
from .memory import keep_freed_memory

Precision: TypeAlias = Literal["float32", "bfloat16", "auto"]

#: A product of fewer multiplications than this gains less than the casts cost.
_LARGE_PRODUCT = 2**23
_NARROWEST_LAYER, _FEWEST_ONEDNN_ROWS = 32, 256  # the same holds for thinner matrices
_LARGE_RECORDED_TANH = 2**16  # on fewer values, a backward pass in Python costs what the quicker form gains
_FIRST_BFLOAT16_GPU = 8  # the compute capability of Ampere


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether ``device`` multiplies bfloat16 in hardware."""
    if device.type == "cuda":
        return torch.cuda.is_available() and torch.cuda.get_device_capability(device)[0] >= _FIRST_BFLOAT16_GPU
    # The second test honours ONEDNN_MAX_CPU_ISA and ATEN_CPU_CAPABILITY, which mask what the chip has.
    return (
        device.type == "cpu"
        and processor()[1]
        and _has_avx512_onednn()
        and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    )


def _has_avx512_onednn() -> bool:
    return torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"


@functools.cache
def _hardware() -> tuple[bool, frozenset[str]]:
    """Whether oneDNN has the faster float32 product, and "cpu" if that has fast bfloat16.

    Torch's default, MKL, keeps its best kernels for Intel. This is a rule and not a timing, so that runs repeat.
    """
    onednn = _has_avx512_onednn() and "AMD" in processor()[0]
    return onednn, frozenset(["cpu"] if has_fast_bfloat16(torch.device("cpu")) else [])


def _gaining_by_bfloat16() -> tuple[str, ...]:
    """The kinds of device. The GPU is the current one, and is not asked unless it is in use: that would start CUDA."""
    gpu = torch.cuda.is_initialized() and has_fast_bfloat16(torch.device("cuda"))
    return (*sorted(_hardware()[1]), *["cuda"] * gpu)


class _FastMath(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.onednn = _hardware()[0]
        self.lowered: tuple[str, ...] = ()
        self.compile = False
        self.auto = False
        self.int8 = False
        self.coarse: Tensor | None = None
        self.gave_up_int8 = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.unflatten and not kwargs:  # the compiler cannot trace that method from here
            func = torch.unflatten
        if kwargs:
            return func(*args, **kwargs)
        if func not in _SWAPS or not _ordinary(args[0]) or _will_be_recomputed():
            return func(*args)
        return _SWAPS[func](self, func, *args)


def _ordinary(x: Any) -> bool:
    return (
        type(x) in (Tensor, nn.Parameter)
        and x.dtype == torch.float32
        and x.layout == torch.strided
        and not x.is_nested
        and x.numel() >= operations.SMALL
        and not (x.is_meta or torch.is_autocast_enabled(x.device.type) or operations.transformed())
    )


def _will_be_recomputed() -> bool:
    """Whether this is inside an activation checkpoint, whose second run is outside the block and must be the same."""
    return not torch.compiler.is_compiling() and torch._C._autograd._top_saved_tensors_default_hooks(True) is not None


def _tanh(mode: _FastMath, func: Any, x: Tensor) -> Tensor:
    gains = operations.for_a_compiler() or not operations.recorded(x) or x.numel() >= _LARGE_RECORDED_TANH
    return operations.tanh(x) if gains and x.device.type == "cpu" else func(x)


def _linear(mode: _FastMath, func: Any, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if not (mode.lowered or mode.onednn or operations.for_a_compiler()) or (
        type(weight) not in (Tensor, nn.Parameter)
        or (weight.dtype, weight.layout, weight.shape[1:]) != (x.dtype, x.layout, x.shape[-1:])
        or min(weight.shape) < _NARROWEST_LAYER
        or x.numel() * weight.shape[0] < _LARGE_PRODUCT
    ):
        return func(x, weight, bias)
    if x.device.type in mode.lowered:
        # An output layer is most of a decoder's work, and no later layer magnifies its rounding.
        if mode.int8 and 256 <= 2 * weight.shape[1] <= weight.shape[0] and not torch.is_grad_enabled():
            return operations.int8_linear(x, weight, bias)
        y = _in_bfloat16(func, x, weight)
        return y if bias is None else y.add_(bias)
    learning = torch.is_grad_enabled() and (weight.requires_grad or (bias is not None and bias.requires_grad))
    if (
        mode.onednn
        and x.device.type == "cpu"
        and x.numel() >= _FEWEST_ONEDNN_ROWS * x.shape[-1]
        and (bias is None or (bias.shape, bias.dtype) == (weight.shape[:1], x.dtype))
        and not (learning or operations.for_a_compiler())
    ):
        return operations.onednn_linear(x, weight, bias)
    if bias is not None and x.device.type == "cpu" and operations.for_a_compiler():
        return func(x, weight) + bias  # which joins the next kernel, where a product would first copy it to each row
    return func(x, weight, bias)


def _convolution(mode: _FastMath, func: Any, x: Tensor, *args: Any) -> Tensor:
    return _in_bfloat16(func, x, *args) if x.device.type in mode.lowered else func(x, *args)


def _in_bfloat16(func: Any, *args: Any) -> Tensor:
    return func(*[a.bfloat16() if isinstance(a, Tensor) else a for a in args]).float()


_SWAPS: dict[Any, Callable[..., Tensor]] = {
    torch.tanh: _tanh,
    Tensor.tanh: _tanh,
    functional.linear: _linear,
    functional.conv2d: _convolution,
    functional.conv_transpose2d: _convolution,
}
_ACTIVE: ContextVar[_FastMath | None] = ContextVar("fast_math", default=None)


@contextmanager
def fast_math(precision: Precision | None = None, *, compile: bool | None = None) -> Iterator[None]:
    """Run any module's forward pass faster. The backward pass follows suit, inside the block or after it.

    Only large float32 operations change, and every tensor that a module sees stays float32. Objectives use
    ``fast_math("float32")`` by themselves. An option left as None keeps the value of the enclosing block.

    Args:
        precision: "float32" picks the fastest kernels that are exact to round-off. "bfloat16" also rounds the
            inputs and outputs of linear and convolutional layers to about three digits. "auto" does that only on
            hardware that gains by it. On such a CPU, an objective also scores the draws that it picks from with
            8-bit products in wide layers. If those scores prove far off, it repeats the step in bfloat16, and the
            rest of the block uses no 8-bit products.
        compile: Whether objectives compute log p(x, z) through ``torch.compile``. Each new shape then takes
            seconds at first. Where compiling fails, as it does with no C++ compiler, they run uncompiled.

    Example:
        >>> model, x = tis.VAE.mlp(784), torch.rand(8, 784).bernoulli()
        >>> with tis.fast_math("auto"):
        ...     out = tis.IWAE(k=50)(model, x)
        >>> out.loss.backward()
    """
    mode = _ACTIVE.get() or _FastMath()
    before = mode.lowered, mode.auto, mode.compile
    if precision is not None:
        choices = {"float32": (), "bfloat16": ("cpu", "cuda"), "auto": _gaining_by_bfloat16()}
        mode.lowered = choices[check_choice("precision", precision, get_args(Precision))]
        mode.auto = precision == "auto"
    mode.compile = mode.compile if compile is None else compile
    keep_freed_memory()
    token = _ACTIVE.set(mode)
    try:
        with nullcontext() if mode in _get_current_function_mode_stack() else mode:
            yield
    finally:
        _ACTIVE.reset(token)
        mode.lowered, mode.auto, mode.compile = before


def may_use_int8(device: torch.device) -> bool:
    """Whether :func:`int8_math` can change anything on ``device``."""
    mode = _ACTIVE.get()
    return mode is not None and mode.auto and not mode.gave_up_int8 and device.type == "cpu" and "cpu" in mode.lowered


def give_up_int8_if(coarse: Tensor) -> bool:
    """End the enclosing block's 8-bit products if they proved ``coarse``, and say so.

    A trace cannot choose, so there the caller of the graph has to look at :func:`coarse_scores`.
    """
    mode = _ACTIVE.get()
    assert mode is not None
    mode.coarse, mode.gave_up_int8 = coarse, not operations.for_a_compiler() and bool(coarse)
    return mode.gave_up_int8


def coarse_scores() -> Tensor | None:
    """Whether the enclosing block's 8-bit scores proved too coarse, or None if it has made none."""
    mode = _ACTIVE.get()
    return None if mode is None else mode.coarse


@contextmanager
def int8_math(device: torch.device) -> Iterator[None]:
    """Under ``fast_math("auto")`` on a CPU, let wide layers multiply in 8 bits. The caller must check the result."""
    mode = _ACTIVE.get()
    if mode is None or not may_use_int8(device):
        yield
        return
    before, mode.int8 = mode.int8, True
    try:
        yield
    finally:
        mode.int8 = before


def plain_math() -> AbstractContextManager[Any]:
    """Pause :func:`fast_math`, which adds microseconds to every operation, until a nested one resumes it."""
    stack = [] if torch.compiler.is_compiling() else _get_current_function_mode_stack()
    return _pop_mode_temporarily() if stack and isinstance(stack[-1], _FastMath) else nullcontext()


def compile_requested() -> bool:
    """Whether the enclosing :func:`fast_math` asked for compilation."""
    mode = _ACTIVE.get()
    return mode is not None and mode.compile
