"""Runs frozen torch code on a few observations quickly: its operations are recorded, and replayed in numpy.

At this size torch spends its time on dispatch. The network is still written only once, in torch: whatever
depends only on its weights is worked out at the first call, and the rest becomes a list of numpy calls. Each
is checked against torch as it is recorded, and code that cannot be recorded simply runs in torch.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from voql_torch.features.numpy_ops import OPERATIONS, Array

MOST_ROWS = 8
"""Larger batches run in torch, which is as fast for them."""
_TOLERANCE = 1e-3
"""A replayed result must match torch's to this share of its largest entry."""
_OF_SHAPES = {"shape", "ndim", "dtype", "device", "size", "dim", "__len__", "is_floating_point"}
_OF_SHAPES |= {"new_zeros", "new_ones", "new_tensor", "zeros_like", "ones_like"}
"""Operations whose results do not depend on a tensor's values."""
_PROGRAMS: "WeakKeyDictionary[Any, dict[Any, _Program | None]]" = WeakKeyDictionary()


def run(method: Any, arrays: Sequence[Array], device: torch.device, recordable: bool) -> Array:
    """Calls a bound method that maps tensors to a tensor, with arrays. Its owner must never change.

    Args:
        recordable: whether it is plain tensor code, as a user's module may not be.
    """
    if recordable and device.type == "cpu" and len(arrays[0]) <= MOST_ROWS:
        programs = _PROGRAMS.setdefault(method.__self__, {})
        if (key := (method.__name__, *[(array.shape, array.dtype) for array in arrays])) not in programs:
            programs[key] = record(method, arrays)
        if (program := programs[key]) is not None:
            return program(arrays)
    with torch.inference_mode():
        return method(*(torch.as_tensor(array, device=device) for array in arrays)).cpu().numpy()


class _Program(NamedTuple):
    """Its registers are the constants, the inputs and each step's result."""

    registers: list[Any]
    steps: list[tuple[Callable[..., Any], list[int], int]]
    """A function, the registers of its arguments, and that of its result."""
    result: int

    def __call__(self, arrays: Sequence[Array]) -> Array:
        registers = [*arrays, *self.registers[len(arrays) :]]
        for function, arguments, result in self.steps:
            registers[result] = function(*[registers[i] for i in arguments])
        return registers[self.result]


def record(function: Callable[..., Tensor], arrays: Sequence[Array]) -> _Program | None:
    """None if the function reads a tensor's values in Python, or writes into a part of a tensor."""
    inputs = [torch.tensor(array) for array in arrays]
    with torch.inference_mode(), _Recorder(inputs) as recorder:
        output = function(*inputs)
    if recorder.failed or id(output) not in recorder.places:
        return None
    program = _Program(recorder.registers, recorder.steps, recorder.places[id(output)])
    return program if _matches(program(arrays), output) else None


class _Recorder(TorchFunctionMode):
    """Attributes:
    places: the register of each tensor that depends on the inputs, by its id.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.registers: list[Any] = []
        self.steps: list[tuple[Callable[..., Any], list[int], int]] = []
        self.places: dict[int, int] = {}
        self.failed = False
        self._alive: list[Tensor] = []  # So that no id is used twice.
        for tensor in inputs:
            self._bind(tensor, self._register(None))

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = function.__self__.__name__ if function.__name__ == "__get__" else function.__name__
        if self.failed or name in _OF_SHAPES or not self._depends([*args, *kwargs.values()]):
            return function(*args, **kwargs)
        in_place = name.endswith("_") and not name.endswith("__")
        before = (args[0].clone(), *args[1:]) if in_place else args
        result = function(*args, **kwargs)
        in_numpy = _checked(OPERATIONS.get(name[:-1] if in_place else name), before, kwargs, result)
        is_tensors = all(isinstance(part, Tensor) for part in _parts(result))
        if not is_tensors or self._depends(list(kwargs.values())) or (in_place and in_numpy is None):
            self.failed = True
            return result

        given = [own if self._depends(own) else old for own, old in zip(args, before, strict=True)]
        place = self._step(in_numpy or partial(_in_torch, function, kwargs), [self._place(a) for a in given])
        if isinstance(result, Tensor):
            self._bind(result, place)
        else:
            for index, part in enumerate(result):
                self._bind(part, self._step(OPERATIONS["__getitem__"], [place, self._register(index)]))
        return result

    def _depends(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(self._depends, value))
        return id(value) in self.places

    def _place(self, value: Any) -> int:
        if not self._depends(value):
            return self._register(_to_numpy(value))
        if isinstance(value, Tensor):
            return self.places[id(value)]
        return self._step(lambda *parts: parts, [self._place(part) for part in value])

    def _register(self, constant: Any) -> int:
        self.registers.append(constant)
        return len(self.registers) - 1

    def _step(self, function: Callable[..., Any], arguments: list[int]) -> int:
        self.steps.append((function, arguments, place := self._register(None)))
        return place

    def _bind(self, tensor: Tensor, place: int) -> None:
        self._alive.append(tensor)
        self.places[id(tensor)] = place


def _checked(operation: Any, args: Any, kwargs: dict[str, Any], result: Any) -> Callable[..., Any] | None:
    """The numpy operation with its keywords, if there is one that gives torch's result on these arguments."""
    if operation is None:
        return None
    if kwargs:
        operation = partial(operation, **{name: _to_numpy(value) for name, value in kwargs.items()})
    try:
        pairs = zip(_parts(operation(*_to_numpy(args))), _parts(result), strict=True)
        return operation if all(_matches(found, expected) for found, expected in pairs) else None
    except (TypeError, ValueError, IndexError):
        return None


def _matches(found: Any, tensor: Tensor) -> bool:
    expected = _to_numpy(tensor)
    if not isinstance(found, np.ndarray) or (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return False
    error = np.abs(found.astype(float) - expected).max(initial=0)
    return bool(error <= _TOLERANCE * max(1.0, np.abs(expected).max(initial=0)))


def _in_torch(function: Callable[..., Any], kwargs: dict[str, Any], *args: Any) -> Any:
    with torch.inference_mode():
        return _to_numpy(function(*_to_torch(args), **kwargs))


def _parts(result: Any) -> Sequence[Any]:
    return result if isinstance(result, list | tuple) else [result]


def _to_numpy(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_to_numpy, value))
    return value.detach().numpy() if isinstance(value, Tensor) else value


def _to_torch(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_to_torch, value))
    return torch.from_numpy(value) if isinstance(value, np.ndarray) else value
