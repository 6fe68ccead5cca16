"""Torch's operations on numpy arrays, by name, for `recording.py`. One that is missing just runs in torch."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def _clamp(x: Array, min: Any = None, max: Any = None) -> Array:
    x = x if min is None else np.maximum(x, min)
    return x if max is None else np.minimum(x, max)


def _flatten(x: Array, first: int = 0, last: int = -1) -> Array:
    return x.reshape(*x.shape[:first], -1, *x.shape[last % x.ndim + 1 :])


def _split(x: Array, sizes: Sequence[int], dim: int) -> list[Array]:
    parts, start = [], 0
    for size in sizes:
        parts.append(x[(slice(None),) * dim + (slice(start, start + size),)])
        start += size
    return parts


def _pad(x: Array, pad: tuple[int, int], mode: str = "constant", value: float | None = None) -> Array:
    before, after = pad
    padded = np.empty((*x.shape[:-1], before + x.shape[-1] + after), x.dtype)
    padded.fill(value or 0)
    padded[..., before : before + x.shape[-1]] = x
    return padded


def _scatter(x: Array, dim: int, index: Array, value: float) -> Array:
    """Along the last axis."""
    rows = x.reshape(-1, x.shape[dim]).copy()
    rows[np.arange(len(rows))[:, None], index.reshape(len(rows), -1)] = value
    return rows.reshape(x.shape)


def _layer_norm(x: Array, shape: Any, weight: Array, bias: Array, eps: float) -> Array:
    x = x - np.add.reduce(x, -1, keepdims=True) / x.shape[-1]
    return x * (np.add.reduce(x * x, -1, keepdims=True) / x.shape[-1] + eps) ** -0.5 * weight + bias


def _length(x: Array, dim: int, keepdim: Any = False) -> Array:
    return np.sqrt(np.add.reduce(x * x, dim, keepdims=keepdim))


def _softmax(x: Array, dim: int) -> Array:
    x = np.exp(x - np.maximum.reduce(x, dim, keepdims=True))
    return x / np.add.reduce(x, dim, keepdims=True)


def _bags(codes: Array, weight: Array, mode: str, **defaults: Any) -> Array:
    # Whole rows are added fastest where the bag's axis comes first.
    return np.add.reduce(weight.take(codes.T, 0), 0)


def _reduction(function: np.ufunc) -> Callable[..., Array]:
    return lambda x, dim, keepdim=False: function.reduce(x, dim, keepdims=keepdim)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "__getitem__": operator.getitem,
    "add": lambda x, y, alpha=1: x + y if alpha == 1 else x + alpha * y,
    "sub": operator.sub,
    "__rsub__": lambda x, y: y - x,
    "mul": operator.mul,
    "div": operator.truediv,
    "remainder": operator.mod,
    "__and__": operator.and_,
    "gt": operator.gt,
    "lt": operator.lt,
    "__floordiv__": operator.floordiv,
    "where": np.where,
    "acos": np.arccos,
    "cos": np.cos,
    "matmul": operator.matmul,
    "addmm": lambda bias, x, y: bias + x @ y,
    "addcmul": lambda bias, x, y: bias + x * y,
    "abs": np.abs,
    "square": np.square,
    "sin": np.sin,
    "tanh": np.tanh,
    "relu": lambda x: np.maximum(x, 0),
    "clamp": _clamp,
    "float": lambda x: x.astype(np.float32, copy=False),
    "long": lambda x: x.astype(np.int64, copy=False),
    "contiguous": lambda x: x,
    "to": lambda x, dtype: x,
    "view": np.ndarray.reshape,
    "flatten": _flatten,
    "unflatten": lambda x, dim, sizes: x.reshape(*x.shape[:dim], *sizes, *x.shape[dim % x.ndim + 1 :]),
    "squeeze": np.ndarray.squeeze,
    "T": lambda x: x.T,
    "mT": lambda x: x.swapaxes(-1, -2),
    "split": _split,
    "unbind": lambda x, dim: list(np.rollaxis(x, dim)),
    "cat": np.concatenate,
    "stack": lambda parts, dim: np.rollaxis(np.array(parts), 0, dim + 1),
    "index_select": lambda x, dim, index: x.take(index, dim),
    "scatter": _scatter,
    "pad": _pad,
    "sum": _reduction(np.add),
    "amax": _reduction(np.maximum),
    "amin": _reduction(np.minimum),
    "linalg_vector_norm": _length,
    "normalize": lambda x, p, dim, eps, out: x / np.maximum(_length(x, dim, True), eps),
    "layer_norm": _layer_norm,
    "softmax": _softmax,
    "embedding_bag": _bags,
}
"""An operation in place, such as `relu_`, is replayed as its plain form."""
