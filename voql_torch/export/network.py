"""A policy's network and memory, traced by torch, so that they are written only once."""

import copy
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, embedding_bag
from torch.overrides import TorchFunctionMode
from torch.torch_version import TorchVersion

from voql_torch.agent.policy import Policy
from voql_torch.errors import VOQLError
from voql_torch.export.graph import BATCH, OPSET, Value
from voql_torch.features.table import TableIndex


class Network:
    """Its results are named at once, and `attach` computes them, when the choices are known too.

    Attributes:
        values: (n, P·M), as shares of the range of returns.
        history: the memory after the step, if there is one.
    """

    def __init__(self, policy: Policy, rows: Value) -> None:
        self._policy, self._rows = policy, rows
        self.values, self.history = rows.graph.fresh(np.float32), rows.graph.fresh(np.float32)

    def attach(self, length: int, level: Value, memory: Sequence[Value]) -> None:
        """`memory` is empty, or the history, the choices and the flags that the observation is new."""
        policy = self._policy
        inputs = [self._rows, level, *memory]
        widths = length, 1, policy.history_size, policy.components.shape[0], 1
        examples = tuple(
            torch.from_numpy(np.zeros((2, width), value.dtype))
            for value, width in zip(inputs, widths, strict=False)
        )
        outputs = [self.values, self.history] if memory else [self.values]
        add_traced(_Traced(policy), examples, inputs, outputs)


def add_traced(
    module: nn.Module, examples: tuple[Tensor, ...], inputs: Sequence[Value], outputs: Sequence[Value]
) -> None:
    """Adds nodes to the inputs' graph that compute the outputs as the module does."""
    graph, traced = inputs[0].graph, _trace(module, examples, inputs, outputs)
    # Torch gives the same names in every trace, and a graph may hold several.
    own = {"", *(value.name for value in (*inputs, *outputs))}

    def renamed(name: str) -> str:
        return name if name in own else f"{outputs[0].name}/{name}"

    def rename(part: onnx.GraphProto) -> None:
        for named in (*part.node, *part.initializer, *part.input, *part.output, *part.value_info):
            named.name = renamed(named.name)
        for node in part.node:
            node.input[:], node.output[:] = list(map(renamed, node.input)), list(map(renamed, node.output))
            # They hold stack traces, with the paths of this machine.
            node.ClearField("metadata_props")
            node.ClearField("doc_string")
            for attribute in node.attribute:
                if attribute.HasField("g"):
                    rename(attribute.g)

    rename(traced)
    graph.proto.node.extend(traced.node)
    graph.proto.initializer.extend(traced.initializer)


class _Traced(nn.Module):
    def __init__(self, policy: Policy) -> None:
        super().__init__()
        self.policy = copy.deepcopy(policy).cpu()
        # The penalty is looked up outside, since torch cannot export the hash.
        self.policy.index = TableIndex.empty(1, policy.penalty.shape[1], torch.device("cpu"))
        self.eval()

    def forward(
        self,
        rows: Tensor,
        levels: Tensor,
        history: Tensor | None = None,
        choices: Tensor | None = None,
        new: Tensor | None = None,
    ) -> tuple[Tensor, ...]:
        with PlainBags():
            policy = self.policy
            inputs = policy.features.prepare(rows)
            values = policy.values(inputs, policy.index(rows), levels[:, 0], history)
            if history is None or choices is None or new is None:
                return (values,)
            return values, policy.next_carry(inputs, history, choices, new[:, 0])


class PlainBags(TorchFunctionMode):
    """Torch would export a sum of embeddings as a loop over the cells."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        plain = all(kwargs.get(name) is None for name in ("offsets", "per_sample_weights", "padding_idx"))
        if function is embedding_bag and plain and kwargs.get("mode") == "sum":
            return embedding(args[0], args[1]).sum(1)
        return function(*args, **kwargs)


def _trace(
    module: nn.Module, examples: tuple[Tensor, ...], inputs: Sequence[Value], outputs: Sequence[Value]
) -> onnx.GraphProto:
    if torch.__version__ < TorchVersion("2.6"):
        raise VOQLError(f"exporting a network needs torch 2.6 or later, and this is {torch.__version__}")
    # torch.export takes a collection, although its annotation leaves that out.
    shapes: Any = torch.export.ShapesCollection()
    batch = torch.export.Dim(BATCH)
    for example in examples:
        shapes[example] = {0: batch}
    try:
        with _quiet(), torch.no_grad():
            program = torch.onnx.export(
                torch.export.export(module, examples, dynamic_shapes=shapes, strict=False),
                input_names=[value.name for value in inputs],
                output_names=[value.name for value in outputs],
                opset_version=OPSET,
                dynamo=True,
                verbose=False,
            )
    except Exception as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise VOQLError(
            f"torch cannot export the network ({cause}): a trunk or an encoder of your own must suit "
            "torch.onnx.export, for a batch of any size"
        ) from error
    assert program is not None
    return program.model_proto.graph


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter remarks on its own internals, and on packages that it could have used."""
    with warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        for logger in map(logging.getLogger, ("torch.onnx", "onnx_ir", "onnxscript")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield
