"""The networks of formats 1 to 3, frozen: they can be played and exported, and are never trained.

Their numbers are written in place, since none may ever change. Nothing here imports the live network.
"""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import (
    adaptive_avg_pool2d,
    conv2d,
    embedding_bag,
    layer_norm,
    linear,
    normalize,
    pad,
)

from voql_torch.errors import VOQLError
from voql_torch.features.base import Features
from voql_torch.spaces.components import POINTS, Components
from voql_torch.spaces.layout import Grid, Layout

Observed = tuple[Tensor, list[Tensor], list[Tensor]]
"""The vector, the grids of codes, and the grids of numbers followed by the pictures."""


class _Frozen(Features):
    """Holds saved tensors as buffers under their old names, and a user's trunk at `own_path`."""

    trunk: Any
    inputs: Any

    def __init__(self, weights: dict[str, Tensor], own: nn.Module | None, own_path: str) -> None:
        super().__init__()
        self.own_path, prefix = None if own is None else own_path, f"{own_path}."
        for name, tensor in weights.items():
            if not name.startswith(prefix):
                holder, leaf = self._holder(name)
                holder.register_buffer(leaf, tensor)
        if own is not None:
            holder, leaf = self._holder(own_path)
            holder.add_module(leaf, copy.deepcopy(own).cpu())
        try:
            self.load_state_dict(weights)
        except RuntimeError as error:
            raise VOQLError(
                f"the trunk does not match the one that was saved: {' '.join(str(error).split())}"
            ) from error
        self.eval()

    def _holder(self, name: str) -> tuple[nn.Module, str]:
        *path, leaf = name.split(".")
        holder: nn.Module = self
        for part in path:
            if not hasattr(holder, part):
                holder.add_module(part, nn.Module())
            holder = holder.get_submodule(part)
        return holder, leaf

    def _call_own(self, vector: Tensor, pictures: list[Tensor]) -> Tensor:
        assert self.own_path is not None
        module = self.get_submodule(self.own_path)
        if len(pictures) == 1 and not vector.shape[1]:
            return module(pictures[0]).flatten(1)
        return module(torch.cat([vector, *[picture.flatten(1) for picture in pictures]], 1)).flatten(1)


class Network1(_Frozen):
    """One hidden layer, or a user's trunk, beside Fourier features."""

    bandwidth: Tensor
    phases: Tensor
    frequencies: Tensor
    projection: Tensor

    def __init__(self, weights: dict[str, Tensor], layout: Layout, own: nn.Module | None) -> None:
        super().__init__(weights, own, "trunk.module")
        self.layout = layout

    def encode(self, inputs: Tensor, carry: Tensor | None) -> Tensor:
        layout, scale = self.layout, self.inputs.scale
        codes, numbers, *pixels = inputs.split(layout.sizes, 1)
        emphasis = scale.new_tensor([0.15 if text else 1 for text in layout.text] or 1)
        vector = (numbers - self.inputs.centre) * (scale * emphasis)
        if layout.categories:
            sizes = torch.tensor(layout.categories, device=inputs.device)
            places = codes.long() % sizes + len(layout.low) + sizes.cumsum(0) - sizes
            vector = pad(vector, (0, sum(layout.categories))).scatter_(1, places, 1.0)
        vector = vector.index_select(1, self.inputs.columns)
        pictures = [
            p.unflatten(1, shape).float() / 255 for p, shape in zip(pixels, layout.pictures, strict=True)
        ]

        learned = self._call_own(vector, pictures) if self.own_path else self._learned(vector, pictures)
        flat = _flatten(vector, pictures) / self.bandwidth
        waves = torch.addmm(self.phases, flat, self.frequencies[: flat.shape[1]]).sin() @ self.projection
        dense = torch.cat([normalize(part, dim=1, eps=1e-6) for part in (learned, waves)], 1)
        return dense * (0.5**0.5 if waves.shape[1] else 1.0)

    def _learned(self, vector: Tensor, pictures: list[Tensor]) -> Tensor:
        def layer(name: str) -> tuple[Tensor, Tensor]:
            found = self.trunk.get_submodule(name)
            return found.weight, found.bias

        hidden = torch.addmm(self.trunk.bias, vector, self.trunk.weight[: vector.shape[1]])
        for i, picture in enumerate(pictures):
            stride = max(1, min(4, min(picture.shape[2:]) // 8))
            maps = conv2d(picture - 0.5, *layer(f"towers.{i}.0"), stride, int(stride <= 2)).relu()
            maps = conv2d(maps, *layer(f"towers.{i}.2"), 2, 1).relu()
            hidden = hidden + linear(maps.flatten(1), *layer(f"towers.{i}.5"))
        return linear(hidden.relu(), *layer("output")).relu()


class Network3(_Frozen):
    """Two hidden layers with a fading sum of the past, and Fourier features. Format 2 had it too.

    Buffers:
        whole: whether the head reads the whole last layer, or some of it beside the Fourier features.
        units: how many of its units that is.
        blend: in format 2, the trunk's own share of each action's value.
    """

    reads_new = True
    sketch: Any
    fourier: Any
    history: Any

    def __init__(
        self, weights: dict[str, Tensor], layout: Layout, components: Components, own: nn.Module | None
    ) -> None:
        super().__init__(weights, own, "trunk.stages.0.module")
        self.is_whole, self.outputs = bool(weights["whole"]), int(weights["units"])
        self.trunk_share = float(weights["blend"].float()) if "blend" in weights else None
        self.reader, self.actions = _Reader(layout, compact=own is None), _Actions(components)

    @property
    def carry_size(self) -> int:
        return len(self.trunk.recall)

    def prepare(self, rows: Tensor) -> Observed:
        return self.reader(rows, self.inputs)

    def encode(self, inputs: Observed, carry: Tensor | None) -> Tensor:
        if self.is_whole:
            return pad(self._hidden(inputs, carry), (0, 1), value=1.0)
        blend = self.trunk_share or 0.0
        hidden = self._hidden(inputs, blend * carry if blend and carry is not None else None)
        dense = normalize(hidden[:, : self.outputs], dim=1, eps=1e-6)
        if self.fourier.projection.shape[1]:
            share = (1 - blend) / 2
            dense = torch.cat([(1 - share) ** 0.5 * dense, share**0.5 * self._waves(inputs)], 1)
        if not blend:
            return dense
        outputs = torch.addmm(self.trunk.readout_bias, hidden, self.trunk.readout, beta=0.05, alpha=0.05)
        return torch.cat([dense, blend * self.actions(outputs.unflatten(1, (3, -1))[:, 0])[:, 0]], 1)

    def by_action(self, outputs: Tensor) -> Tensor:
        return self.actions(outputs).flatten(-2) if self.is_whole else outputs

    def next_carry(self, inputs: Observed, carry: Tensor, actions: Tensor, new: Tensor) -> Tensor:
        """The last action, the last observation's cue, and a fading sum of the new observations' cues."""
        if not self.carry_size:
            return carry
        (vector, grids, images), history, planes = inputs, self.history, len(self.reader.number_grids)
        present = [vector.new_zeros(*g.shape[::2], 16).scatter(2, g.mT, 1.0).flatten(1) for g in grids]
        present += [image.amax((2, 3)) for image in images[:planes]]
        flat = torch.cat([*present, _flatten(vector, images[planes:])], 1)
        cue = (flat @ history.mix[: flat.shape[1]] - history.centre) * history.scale

        past = carry[:, self.carry_size - cue.shape[1] :]
        gain = torch.where(carry.abs().sum(1, keepdim=True) > 0, 0.3, history.opening)
        past = torch.where(new[:, None], 0.98 * past + gain * cue, past)
        if self.actions.components.joint:
            code = history.actions[actions]
        else:
            code = self.actions.basis(actions) @ history.actions
        return torch.cat([code, cue, past], 1).clamp(-8.0, 8.0)

    def _hidden(self, inputs: Observed, carry: Tensor | None) -> Tensor:
        (vector, grids, images), trunk = inputs, self.trunk
        hidden = trunk.bias.expand(vector.shape[0], -1)
        if carry is not None and self.carry_size:
            hidden = torch.addmm(trunk.bias, carry.tanh(), trunk.recall)
        stages = [trunk.stages.get_submodule(str(i)) for i in range(len(list(trunk.stages.children())))]
        if self.own_path:
            encoded = [self._call_own(vector, images)]
        else:
            planes, towers = len(self.reader.number_grids), stages[len(grids) : -1]
            encoded = [_embedded(grid, stage.embedding) for grid, stage in zip(grids, stages, strict=False)]
            encoded += [_convolved(images[i], tower, picture=i >= planes) for i, tower in enumerate(towers)]
            encoded.append(vector)
        for part, stage in zip(encoded, stages, strict=True):
            if part.shape[1]:
                hidden = torch.addmm(hidden, part, stage.weight[: part.shape[1]])

        def normalised(values: Tensor, layer: str) -> Tensor:
            gain, shift = getattr(trunk.gains, layer), getattr(trunk.shifts, layer)
            return layer_norm(values, gain.shape, gain, shift).relu()

        return normalised(normalised(hidden, "0") @ trunk.second, "1")

    def _waves(self, inputs: Observed) -> Tensor:
        (vector, grids, images), sketch, fourier = inputs, self.sketch, self.fourier
        flat = _flatten(vector, images)
        projected = flat @ sketch.dense[: flat.shape[1]]
        if grids:
            codes = torch.cat([grid.flatten(1) for grid in grids], 1)
            offsets = 16 * torch.arange(codes.shape[1], device=codes.device)
            projected = projected + embedding_bag(codes + offsets, sketch.codes, mode="sum")
        sketches = (projected - sketch.centre) / sketch.spread
        waves = torch.addmm(fourier.phases, sketches / fourier.bandwidth, fourier.frequencies).sin()
        return normalize(waves @ fourier.projection, dim=1, eps=1e-6)


class _Reader(nn.Module):
    """From encoded rows to `Observed`."""

    numbers: Tensor
    codes: Tensor
    sizes: Tensor
    goals: Tensor

    def __init__(self, layout: Layout, compact: bool) -> None:
        super().__init__()
        self.layout, self.compact = layout, compact
        self.code_grids = layout.code_grids if compact else ()
        self.number_grids = layout.number_grids if compact else ()
        numbers = _outside(self.number_grids, len(layout.low))
        codes = _outside(self.code_grids, len(layout.categories))
        sizes = torch.tensor(layout.categories, dtype=torch.long)[codes]
        goals = torch.tensor([layout.desired_goal, layout.achieved_goal], dtype=torch.long)
        goals = goals - len(layout.categories)
        goals = torch.searchsorted(numbers, goals[:, torch.isin(goals, numbers).all(0)].contiguous())
        self.one_hot = int(sizes.sum())
        for name, tensor in {"numbers": numbers, "codes": codes, "sizes": sizes, "goals": goals}.items():
            self.register_buffer(name, tensor, persistent=False)

    def forward(self, rows: Tensor, scales: Any) -> Observed:
        codes, numbers, *pixels = rows.split(self.layout.sizes, 1)
        vector = self._vector(numbers, codes, scales) if scales.columns.shape[0] else rows[:, :0].float()
        grids = [_channels_first(codes, grid).flatten(2).mT.long() & 15 for grid in self.code_grids]
        images = [_channels_first(numbers, grid).float() for grid in self.number_grids]
        for part, shape in zip(pixels, self.layout.pictures, strict=True):
            images.append(part.unflatten(1, shape).float() / scales.brightest)
        return vector, [grid.contiguous() for grid in grids], images

    def _vector(self, numbers: Tensor, codes: Tensor, scales: Any) -> Tensor:
        numbers = (numbers.index_select(1, self.numbers) if self.number_grids else numbers).float()
        numbers = (numbers.maximum(scales.least).minimum(scales.most) - scales.centre) * scales.scale
        if goals := self.goals.shape[1]:
            numbers = torch.cat([numbers, 3.0 * (numbers[:, self.goals[0]] - numbers[:, self.goals[1]])], 1)
        vector = numbers
        if self.one_hot:
            offsets = numbers.shape[1] + self.sizes.cumsum(0) - self.sizes
            places = codes.index_select(1, self.codes).long() % self.sizes + offsets
            vector = pad(numbers, (0, self.one_hot)).scatter(1, places, 1.0)
        if goals and self.compact:
            uncentred = numbers + pad(scales.centre * scales.scale, (0, goals))
            vector = torch.cat([vector, (8.0 * uncentred).tanh()], 1)
        return vector.index_select(1, scales.columns) if self.compact else vector


class _Actions(nn.Module):
    """From coefficients to each choice's value. A real component has eight Chebyshev polynomials."""

    orders: Tensor
    places: Tensor
    shares: Tensor
    terms: Tensor

    def __init__(self, components: Components) -> None:
        super().__init__()
        self.components, self.finite = components, 1 + sum(components.sizes)
        choices = torch.arange(components.shape[1])
        sizes = torch.tensor(components.sizes, dtype=torch.long)[:, None]
        self.register_buffer("orders", torch.arange(1.0, 9.0), persistent=False)
        buffers = {
            "places": 1 + sizes.cumsum(0) - sizes + choices.minimum(sizes - 1),
            "shares": (choices < sizes) / sizes,
            "terms": self._polynomials(choices.clamp(max=POINTS - 1) * (2 / (POINTS - 1)) - 1).T.contiguous(),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)

    def forward(self, coefficients: Tensor) -> Tensor:
        parts = []
        if self.components.sizes:
            own = coefficients[..., None, 1:] if self.components.joint else coefficients[..., self.places]
            parts.append(own - (own * self.shares).sum(-1, keepdim=True))
        if self.components.real:
            parts.append(coefficients[..., self.finite :].contiguous().unflatten(-1, (-1, 8)) @ self.terms)
        return torch.cat(parts, -2) + coefficients[..., :1, None]

    def basis(self, actions: Tensor) -> Tensor:
        count, parts = len(self.places), self.components.shape[0]
        finite = self.terms.new_zeros(self.finite).index_add(0, self.places.flatten(), -self.shares.flatten())
        taken = actions[:, :count].long() + self.places[:, 0]
        ones = torch.ones_like(taken, dtype=finite.dtype)
        finite = finite.expand(actions.shape[0], -1).scatter_add(1, taken, ones)
        basis = torch.cat([finite, self._polynomials(actions[:, count:].float()).flatten(1)], 1) / parts
        return pad(basis[:, 1:], (1, 0), value=1.0)

    def _polynomials(self, values: Tensor) -> Tensor:
        means = torch.where(self.orders % 2 == 0, 1 / (1 - self.orders**2), 0)
        return (torch.cos(self.orders * values.clamp(-1, 1).acos()[..., None]) - means) / self.orders


def _embedded(grid: Tensor, embedding: Tensor) -> Tensor:
    codes = grid.flatten(0, 1) + 16 * torch.arange(grid.shape[2], device=grid.device)
    return embedding_bag(codes, embedding, mode="sum").view(-1, grid.shape[1] * embedding.shape[1])


def _convolved(image: Tensor, tower: Any, picture: bool) -> Tensor:
    layers = [(1, 0)]
    if picture:
        stride = max(1, min(4, min(image.shape[2:]) // 8))
        image, layers = image - 0.5, [(stride, int(stride <= 2)), (2, 1)]
    for i, (stride, padding) in enumerate(layers):
        kernel, bias = getattr(tower.kernels, str(i)), getattr(tower.biases, str(i))
        image = conv2d(image, kernel, bias, stride, padding).relu()
    return image.permute(0, 2, 3, 1).flatten(1)


def _flatten(vector: Tensor, images: list[Tensor]) -> Tensor:
    """Thumbnails of the images, and then the vector."""
    small = [
        i if max(i.shape[2:]) <= 16 else adaptive_avg_pool2d(i, (min(i.shape[2], 16), min(i.shape[3], 16)))
        for i in images
    ]
    return torch.cat([*[image.flatten(1) for image in small], vector], 1)


def _outside(grids: tuple[Grid, ...], size: int) -> Tensor:
    free = torch.ones(size, dtype=torch.bool)
    for grid in grids:
        free[grid.span] = False
    return free.nonzero()[:, 0]


def _channels_first(part: Tensor, grid: Grid) -> Tensor:
    if grid.channels_last:
        return part[:, grid.span].unflatten(1, (grid.height, grid.width, grid.channels)).permute(0, 3, 1, 2)
    return part[:, grid.span].unflatten(1, (grid.channels, grid.height, grid.width))
