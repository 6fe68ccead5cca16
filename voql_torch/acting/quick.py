"""A network's plan read at one observation, in numpy.

At this size torch spends its time on dispatch, and this path takes a fifth as long. `Plan.read`,
`Plan.estimate` and `History` are the plain twin. They serve vectors of environments, pictures, a user's
trunk, and the oracles other than the elliptical one.
"""

from types import SimpleNamespace

import numpy as np
from torch import Tensor, nn

from voql_torch.core.backward import VALUE_HEADS
from voql_torch.experience.store import Array
from voql_torch.features.history import FADING, GAIN, LIMIT
from voql_torch.features.neural import NeuralFeatures
from voql_torch.features.trunks import OUTPUT_SCALE, Output
from voql_torch.planning.plan import Plan
from voql_torch.spaces.layout import GRID_CODES, Grid


def _host(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


def _arrays(module: nn.Module) -> SimpleNamespace:
    """Its parameters and buffers, by name."""
    named = [*module.named_parameters(), *module.named_buffers()]
    return SimpleNamespace(**{name.replace(".", "_"): _host(tensor) for name, tensor in named})


def _places(grid: Grid) -> Array:
    """Where each entry lies in its part of the row, (C, H, W)."""
    places = np.arange(grid.span.start, grid.span.stop)
    if grid.channels_last:
        return places.reshape(grid.height, grid.width, grid.channels).transpose(2, 0, 1)
    return places.reshape(grid.channels, grid.height, grid.width)


def _layer(values: Array, gain: Array, shift: Array) -> Array:
    """LayerNorm and ReLU."""
    values = values - float(values.sum()) / len(values)
    return np.maximum(values * (float(values @ values) / len(values) + 1e-5) ** -0.5 * gain + shift, 0)


def _of_length(vector: Array, length: float) -> Array:
    return vector * (length / max(float(vector @ vector) ** 0.5, 1e-6))


class QuickPlan:
    @staticmethod
    def covers(plan: Plan) -> bool:
        features = plan.features
        if not isinstance(features, NeuralFeatures) or len(plan.groups) > 1 or not plan.optimism.soft_caps:
            return False
        inputs = features.inputs
        small = all(max(shape[1:]) <= 16 for shape in inputs.image_shapes) and not inputs.layout.pictures
        return (
            inputs.compact
            and small
            and (plan.recipe.trust == 1 or plan.groups[0].widths[0].whiteners is not None)
        )

    def __init__(self, plan: Plan) -> None:
        features, optimism = plan.features, plan.optimism
        assert isinstance(features, NeuralFeatures) and optimism.soft_caps
        self.plan, self.trust, inputs = plan, plan.recipe.trust, features.inputs
        self.inputs, self.trunk, self.sketch, self.fourier, self.history = (
            _arrays(getattr(features, name)) for name in ("inputs", "trunk", "sketch", "fourier", "history")
        )
        self.codes, self.size, self.outputs = len(inputs.layout.categories), inputs.size, features.outputs
        *stages, self.linear = map(_arrays, features.trunk.stages)
        cells = [_places(grid).reshape(grid.channels, -1).T.copy() for grid in inputs.code_grids]
        self.planes = planes = [self.codes + _places(grid) for grid in inputs.number_grids]
        windows = [np.lib.stride_tricks.sliding_window_view(places, (3, 3), (1, 2)) for places in planes]
        patches = [w.transpose(1, 2, 0, 3, 4).reshape(w.shape[1] * w.shape[2], -1) for w in windows]
        self.cells = list(zip(cells, stages, strict=False))
        self.patches = list(zip(patches, stages[len(cells) :], strict=True))
        self.cell_places, self.plane_places = (
            np.concatenate([np.zeros(0, int), *(places.ravel() for places in kind)])
            for kind in (cells, planes)
        )
        self.weight = _host(plan.heads.weight[:, :VALUE_HEADS])
        self.offset = _host(plan.heads.offset[:VALUE_HEADS, None])
        self.whiteners = [_host(w.whiteners) for w in plan.groups[0].widths if w.whiteners is not None]
        self.curiosity = _host(plan.curiosity)
        self.caps = np.array([*optimism.soft_caps, 0], np.float32)[:, None]
        self.shares = np.array([[1, 0], [2, 1], [2, 1], [0, 0]]) * [optimism.optimistic, optimism.outer]
        self.slack = optimism.epsilon * np.array([[1], [3], [-1], [0]])

    def vector(self, row: Array) -> Array:
        """`Parts.vector`."""
        inputs = self.inputs
        vector = np.zeros(self.size, np.float32)
        vector[: len(inputs.numbers)] = (row[self.codes :][inputs.numbers] - inputs.centre) * inputs.scale
        if len(inputs.codes):
            vector[row[inputs.codes].astype(int) % inputs.sizes + inputs.offsets] = 1
        return vector[inputs.columns]

    def _sketch(self, row: Array, vector: Array) -> Array:
        sketch = self.sketch
        flat = np.concatenate([row[self.plane_places], vector]) if self.patches else vector
        projected = flat @ sketch.dense[: len(flat)]
        if self.cells:
            projected += sketch.codes.take(
                row[self.cell_places].astype(int) % GRID_CODES + sketch.offsets, 0
            ).sum(0)
        return (projected - sketch.centre) / sketch.spread

    def values(self, row: Array, vector: Array, history: Array, level: int, bonuses: bool) -> Array:
        """`Estimate.values`, (4, A)."""
        trunk, trust = self.trunk, self.trust
        hidden = (
            np.tanh(trust * history) @ trunk.recall + trunk.bias + vector @ self.linear.weight[: len(vector)]
        )
        for places, stage in self.cells:
            codes = row[places.T].astype(int) % GRID_CODES + stage.offsets[:, None]
            hidden += stage.embedding.take(codes, 0).sum(0).ravel() @ stage.weight
        for places, stage in self.patches:
            convolved = row[places] @ stage.kernels_0.reshape(-1, places.shape[1]).T + stage.biases_0
            hidden += np.maximum(convolved, 0).ravel() @ stage.weight
        hidden = _layer(
            _layer(hidden, trunk.gains_0, trunk.shifts_0) @ trunk.second, trunk.gains_1, trunk.shifts_1
        )
        raw = (OUTPUT_SCALE * (hidden @ trunk.readout + trunk.readout_bias)).reshape(len(Output), -1)
        estimates = raw[:, 1:] + (raw[:, :1] - raw[:, 1:].sum(1, keepdims=True) / (raw.shape[1] - 1))

        dense = _of_length(hidden[: self.outputs], 1.0)
        if self.weight.shape[-1] > len(dense):
            fourier, share = self.fourier, (1 - trust) / 2
            sketch = self._sketch(row, vector)
            waves = (
                np.sin(sketch / fourier.bandwidth @ fourier.frequencies + fourier.phases) @ fourier.projection
            )
            dense = np.concatenate([(1 - share) ** 0.5 * dense, _of_length(waves, share**0.5)])
        values = self.weight[self.plan.head_of(level)] @ dense + self.offset + trust * estimates[Output.VALUE]
        if bonuses and trust < 1:
            widths = (
                np.square([matrix @ dense for matrix in self.whiteners]).reshape(2, -1, len(dense)).sum(2)
            )
            widths[0] **= 0.5
            values = values + np.minimum(self.shares @ widths, 1) * (self.caps - values) + self.slack
        return values + self.curiosity * np.maximum(estimates[Output.NOVELTY], 0)

    def remember(self, history: Array, row: Array, vector: Array, action: int, new: bool) -> Array:
        if not len(history):
            return history
        present = [np.zeros(len(stage.embedding), np.float32) for _, stage in self.cells]
        for flags, (places, stage) in zip(present, self.cells, strict=True):
            flags[row[places].astype(int) % GRID_CODES + stage.offsets] = 1
        flat = np.concatenate([*present, *(row[places].max((1, 2)) for places in self.planes), vector])
        cue = (flat @ self.history.mix[: len(flat)] - self.history.centre) * self.history.scale
        past = history[len(history) - len(cue) :]
        past = FADING * past + GAIN * cue if new else past
        return np.minimum(
            np.maximum(np.concatenate([self.history.actions[action], cue, past]), -LIMIT), LIMIT
        )
