"""`greedy.play` in ONNX: one step of the traced policy, with masks, the repeat penalty and action repeat."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import onnx
from gymnasium import spaces
from onnxscript import ir
from onnxscript.optimizer import remove_unused_nodes
from torch import Tensor

from voql_torch import __version__
from voql_torch.agent.policy import Policy
from voql_torch.agent.uncertainty import Estimator
from voql_torch.data.seen import Seen
from voql_torch.data.store import Array
from voql_torch.environments.task import Task
from voql_torch.export import actions, hashing, observations, uncertainty
from voql_torch.export.graph import IR_VERSION, OPSET, Graph, Value
from voql_torch.export.network import Network
from voql_torch.export.state import Repeats, State
from voql_torch.features.table import NoFeatures
from voql_torch.spaces.observations import Path

_ABOUT = (
    "One step of a VOQL policy, for a batch of episodes. Give `state` as zeros at an episode's start, and "
    "after that as the last step's `next_state`."
)


def model_of(
    policy: Policy,
    task: Task,
    space: spaces.Space[Any],
    seen: Seen,
    masks: bool | None,
    estimator: Estimator | None,
) -> onnx.ModelProto:
    """The whole file.

    Args:
        space: of the observations, with the environment's own dtypes.
        seen: what training has shown of the observations and the masks.
        masks: whether `action_mask` is an input. None is if masks were seen, and the observation has none.
        estimator: with it, the uncertainty is given after the other outputs.
    """
    graph, texts = Graph(), observations.constant_texts(task.encoder, seen)
    inputs = observations.declare(graph, space, texts)
    rows = observations.encode(task.encoder, task.observation_space, inputs, texts)
    mask = None if masks else actions.mask_in_observation(task.actions, space, inputs)
    if masks or (masks is None and seen.masked and mask is None):
        mask = actions.mask_input(graph, task.actions)
    state = State(graph, policy, mask is not None)
    values, choices, after = _play(policy, task, rows, mask, state)
    actions.declare(task.actions, choices)
    state.declare_next(after)
    if estimator is not None:
        uncertainty.declare(estimator, policy, task, rows, mask, state, values)
    return _finished(graph, task, state, texts)


def _play(
    policy: Policy, task: Task, rows: Value, mask: Value | None, state: State
) -> tuple[Value, Value, dict[str, Value]]:
    """The policy's values, each component's choice, (n, P), and the state's parts after it."""
    graph, length, level = rows.graph, task.problem.row_length, state.parts["level"].cast(np.int64)
    keys = hashing.key_of(hashing.cleaned(rows, length, policy.sameness), length, task.problem.dtype)
    places = hashing.find(_host(policy.index.keys), keys).shaped()
    network = None if isinstance(policy.features, NoFeatures) else Network(policy, rows)
    repeats = Repeats(state, keys, level, policy.horizon) if state.places else None

    values = _table_values(policy, places, level) if network is None else network.values
    scores = values.cast(np.float64)
    if repeats is not None and repeats.counts is not None:
        scores = scores - graph.constant(_host(policy.penalty)).take(places).cast(np.float64) * repeats.counts
    if mask is not None:
        scores = mask.where(scores, -np.inf)
    choices = scores.shaped(*policy.components.shape).argmax(2, keep=False)
    if "choices" in state.parts:
        holds = level % int(policy.held) > 0
        if mask is not None:
            holds = holds & state.parts["mask"].cast(bool).equals(mask).all(1)
        choices = holds.where(state.parts["choices"].cast(np.int64), choices)

    after = {"level": level + 1, "choices": choices} | ({} if mask is None else {"mask": mask})
    if repeats is not None:
        after |= repeats.after(choices)
    if network is not None:
        memory = []
        if policy.history_size:
            new = level.equals(level) if repeats is None else repeats.new
            memory = [state.parts["history"].cast(np.float32), choices, new]
        network.attach(length, level, memory)
        after["history"] = network.history
    return values, choices, after


def _table_values(policy: Policy, places: Value, level: Value) -> Value:
    """`Policy.values` for a table, (n, A)."""
    graph, level = level.graph, level.shaped()
    slots, table = _host(policy.index.slots), _host(policy.head.offset + policy.head.table[:, 0])
    ahead = (level * -1 + (policy.horizon - 1)) / int(policy.hold)
    heads = (level < policy.horizon).where((ahead * -1 + (len(table) - 1)).op("Max", 0), 0)
    # A pair that is not in the data has the slot −1.
    pairs = graph.constant(slots.reshape(-1, slots.shape[2]) % table.shape[1], np.int32)
    own = pairs.take(heads.op("Min", len(slots) - 1) * slots.shape[1] + places)
    return graph.constant(table.ravel()).take(heads.shaped(1) * table.shape[1] + own.cast(np.int64))


def _finished(graph: Graph, task: Task, state: State, texts: Mapping[Path, Array]) -> onnx.ModelProto:
    model = onnx.helper.make_model(
        graph.proto,
        ir_version=IR_VERSION,
        opset_imports=[onnx.helper.make_opsetid("", OPSET)],
        producer_name="voql-torch",
        producer_version=__version__,
        doc_string=_ABOUT,
    )
    described = {
        "observation_space": task.spaces["observation"],
        "action_space": task.spaces["action"],
        "horizon": str(task.problem.horizon),
        "initial_state": f"zeros, float64, (batch, {state.size})",
        "state_parts": ", ".join(f"{name} {size}" for name, size in state.sizes.items()),
        "constant_text": ", ".join(observations.name_of("observation", path) for path in texts),
    }
    onnx.helper.set_model_props(model, {name: text for name, text in described.items() if text})
    # The network's nodes came last, and some policies never read the hash.
    editable = ir.serde.deserialize_model(model)
    editable.graph.sort()
    remove_unused_nodes(editable)
    return ir.serde.serialize_model(editable)


def _host(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()
