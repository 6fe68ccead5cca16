"""An ONNX graph, written as array arithmetic."""

import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from numpy.typing import DTypeLike
from onnx import helper, numpy_helper

from voql_torch.errors import VOQLError

OPSET, IR_VERSION = 18, 8
BATCH = "batch"
Shape = Sequence[int | str]
_COMPARISONS = ("Equal", "Less", "Greater")


class Graph:
    """Every input and output has a first axis of any length, which their shapes here leave out."""

    def __init__(self) -> None:
        self.proto, self._numbers = onnx.GraphProto(name="policy"), itertools.count()

    def input(self, name: str, dtype: DTypeLike, shape: Shape, meaning: str) -> "Value":
        self._declare(self.proto.input, name, dtype, shape, meaning)
        return Value(self, name, np.dtype(dtype))

    def output(self, name: str, value: "Value", shape: Shape, meaning: str) -> None:
        self._declare(self.proto.output, name, value.dtype, shape, meaning)
        self.proto.node.append(helper.make_node("Identity", [value.name], [name]))

    def fresh(self, dtype: DTypeLike) -> "Value":
        """A value that a node has yet to produce."""
        return Value(self, f"voql_{next(self._numbers)}", np.dtype(dtype))

    def constant(self, array: Any, dtype: DTypeLike | None = None) -> "Value":
        array = np.asarray(array, dtype)
        value = self.fresh(array.dtype)
        self.proto.initializer.append(numpy_helper.from_array(array, value.name))
        return value

    def _declare(self, ports: Any, name: str, dtype: DTypeLike, shape: Shape, meaning: str) -> None:
        if any(port.name == name for port in ports):
            raise VOQLError(f"two parts of a space would both be exported as {name!r}: rename one")
        ports.append(helper.make_tensor_value_info(name, _element(dtype), [BATCH, *shape], meaning))


def _operator(kind: str) -> Callable[["Value", Any], "Value"]:
    return lambda left, right: left.op(kind, right, dtype=bool if kind in _COMPARISONS else None)


@dataclass(frozen=True, eq=False)
class Value:
    """An array in a graph. Numbers and numpy arrays beside it take its dtype."""

    graph: Graph
    name: str
    dtype: np.dtype[Any]

    __add__, __sub__, __mul__, __truediv__ = map(_operator, ("Add", "Sub", "Mul", "Div"))
    __mod__, __matmul__, __and__, __or__ = map(_operator, ("Mod", "MatMul", "And", "Or"))
    equals, __lt__, __gt__ = map(_operator, _COMPARISONS)

    def op(self, kind: str, *others: Any, dtype: DTypeLike | None = None, **attributes: Any) -> "Value":
        """The ONNX operator of this name, with this value as its first input."""
        result = self.graph.fresh(self.dtype if dtype is None else dtype)
        inputs = [self.name, *(self._lift(other, self.dtype).name for other in others)]
        self.graph.proto.node.append(helper.make_node(kind, inputs, [result.name], **attributes))
        return result

    def __invert__(self) -> "Value":
        return self.op("Not")

    def cast(self, dtype: DTypeLike) -> "Value":
        return self if self.dtype == dtype else self.op("Cast", dtype=dtype, to=_element(dtype))

    def clip(self, low: float, high: float) -> "Value":
        return self.op("Clip", low, high)

    def shaped(self, *shape: int) -> "Value":
        """Keeps the first axis, and gives the rest this shape."""
        return self.op("Reshape", self._lift([0, *shape], np.int64))

    def take(self, places: Any, axis: int = 0) -> "Value":
        return self.op("Gather", self._lift(places, np.int64), axis=axis)

    def split(self, sizes: Sequence[int]) -> list["Value"]:
        """Along axis 1."""
        return [
            self.op("Slice", *(self._lift([number], np.int64) for number in (start, stop, 1)))
            for start, stop in itertools.pairwise(itertools.accumulate(sizes, initial=0))
        ]

    def where(self, chosen: "Value", other: Any) -> "Value":
        """`chosen` where this is true, and elsewhere `other`."""
        return self.op("Where", chosen, self._lift(other, chosen.dtype), dtype=chosen.dtype)

    def sum(self, axis: int, keep: bool = True) -> "Value":
        return self.op("ReduceSum", self._lift([axis], np.int64), keepdims=int(keep))

    def any(self, axis: int, keep: bool = True) -> "Value":
        return self.cast(np.float32).sum(axis, keep) > 0

    def all(self, axis: int, keep: bool = True) -> "Value":
        return ~(~self).any(axis, keep)

    def argmax(self, axis: int, keep: bool = True) -> "Value":
        """The first of equals, as in numpy."""
        return self.op("ArgMax", dtype=np.int64, axis=axis, keepdims=int(keep))

    def provided(self, condition: "Value", complaint: str) -> "Value":
        """The same numbers, (n, ·), but the run fails unless `condition`, (n, 1), holds.

        ONNX has no assertion. An index out of bounds is an error, and runtimes report the node's name.
        """
        zero = self.graph.constant([0], self.dtype).take((~condition).cast(np.int64))
        self.graph.proto.node[-1].name = complaint
        return self + zero

    def _lift(self, other: Any, dtype: DTypeLike) -> "Value":
        return other if isinstance(other, Value) else self.graph.constant(other, dtype)


def join(values: Sequence[Value]) -> Value:
    """Along axis 1."""
    return values[0].op("Concat", *values[1:], axis=1)


def ports_of(path: str | os.PathLike[str]) -> str:
    """A line for each input and output of a file, with its dtype and shape."""
    graph, lines = onnx.load(path).graph, []
    width = max(len(port.name) for port in (*graph.input, *graph.output))
    for kind, ports in (("input ", graph.input), ("output", graph.output)):
        for port in ports:
            tensor = port.type.tensor_type
            dtype = helper.tensor_dtype_to_np_dtype(tensor.elem_type).name
            shape = ", ".join(axis.dim_param or str(axis.dim_value) for axis in tensor.shape.dim)
            lines.append(f"  {kind}  {port.name:<{width}}  {dtype:<7}  ({shape})")
    return "\n".join(lines)


def _element(dtype: DTypeLike) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
