"""Opens the learner of a format 1 checkpoint.

Its transitions and counters carry over. Its network has another shape than today's, so its deployed policy
is kept as it was until another has beaten it. For the next plan, a new trunk is trained on all of the data.
"""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, linear, normalize, pad

from voql_torch.data.store import Store
from voql_torch.errors import VOQLError
from voql_torch.features.neural import NeuralFeatures
from voql_torch.features.sketch import flatten
from voql_torch.features.table import TableIndex
from voql_torch.features.trunks import UserStage, call_own
from voql_torch.spaces.layout import Layout


def is_format_1(learner: dict[str, Any]) -> bool:
    return "transitions" in learner["store"]


def fill(store: Store, old: dict[str, Any]) -> None:
    """Stores every step of a format 1 store, each with an unknown history."""
    rows, states, pairs, made = old["observations"]["row"], old["states"], old["pairs"], old["transitions"]
    steps, episodes = old["steps"], list[int]()
    seen: dict[int, set[int]] = {}
    for i, (transition, previous) in enumerate(zip(steps["transition"], steps["previous"], strict=True)):
        pair, successor = made["pair"][transition], made["successor"][transition]
        start = pairs["state"][pair]
        # A pair keeps the first mask that it was seen with, and the step before knows this step's.
        arrived = made["successor"][steps["transition"][previous]]
        if previous >= 0 and states["observation"][arrived] == states["observation"][start]:
            start = arrived
        before, after = (
            store.state_of(rows[states["observation"][s]], states["mask"][s]) for s in (start, successor)
        )
        # Numbers below 0 keep these episodes apart from those to come.
        episodes.append(episodes[previous] if previous >= 0 else i - len(steps["level"]))
        keys = seen.setdefault(episodes[i], set())
        keys.add(before.key)
        (observation, mask), (next_observation, next_mask) = store.add(before), store.add(after)
        store.steps.append(
            episode=episodes[i],
            level=steps["level"][i],
            observation=observation,
            mask=mask,
            action=pairs["action"][pair],
            reward=steps["reward"][i],
            next_observation=next_observation,
            next_mask=next_mask,
            terminated=made["terminated"][transition],
            last=steps["last"][i],
            sigma=steps["sigma"][i],
            fresh=after.key not in keys,
            history=0,
            logged=False,
            weight=1.0,
            info=0.0,
        )


def policy(old: dict[str, Any], row_length: int) -> dict[str, Any]:
    """A policy's state, with today's keys."""
    return old | {"hold": torch.tensor(1), "index.multipliers": _multipliers(row_length)}


def policy_parts(
    state: dict[str, Any], layout: Layout, features: NeuralFeatures | None
) -> tuple[nn.Module | None, TableIndex]:
    """The network, if it had one, and the index of a policy from `policy`. `features` are today's."""
    index = _Index(state["index.keys"], state["index.slots"])
    index.register_buffer("multipliers", state["index.multipliers"])
    weights = {k.removeprefix("features."): v for k, v in state.items() if k.startswith("features.")}
    if not weights:
        return None, index
    assert features is not None
    stage = features.trunk.stages[0]
    return _Network(weights, layout, stage.module if isinstance(stage, UserStage) else None), index


class _Index(TableIndex):
    multipliers: Tensor

    def hashes(self, bits: Tensor) -> Tensor:
        return ((bits ^ (bits >> 16)) * self.multipliers).sum(1)


def _multipliers(length: int) -> Tensor:
    words, mask = [], 2**64 - 1
    for i in range(1, length + 1):
        z = i * 0x9E3779B97F4A7C15 & mask
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & mask
        z = (z ^ z >> 27) * 0x94D049BB133111EB & mask
        words.append((z ^ z >> 31 | 1) - 2**63)
    return torch.tensor(words)


class _Network(nn.Module):
    """One hidden layer, or a user's trunk, beside Fourier features. The weights keep their old names."""

    def __init__(self, weights: dict[str, Tensor], layout: Layout, own: nn.Module | None) -> None:
        super().__init__()
        self.layout, self.is_own = layout, own is not None
        self.trunk: Any = nn.Module()
        if own is not None:
            self.trunk.module = copy.deepcopy(own)
        for name, tensor in weights.items():
            if not name.startswith("trunk.module."):
                *path, leaf = name.split(".")
                holder: nn.Module = self
                for part in path:
                    if not hasattr(holder, part):
                        holder.add_module(part, nn.Module())
                    holder = holder.get_submodule(part)
                holder.register_buffer(leaf, tensor)
        try:
            self.load_state_dict(weights)
        except RuntimeError as error:
            raise VOQLError(
                f"the trunk does not match the one that was saved: {' '.join(str(error).split())}"
            ) from error
        self.eval()

    def forward(self, rows: Tensor, history: Tensor | None = None) -> Tensor:
        layout, saved = self.layout, dict(self.named_buffers(remove_duplicate=False))
        codes, numbers, *pixels = rows.split(layout.sizes, 1)
        emphasis = saved["inputs.scale"].new_tensor([0.15 if text else 1 for text in layout.text] or 1)
        vector = (numbers - saved["inputs.centre"]) * (saved["inputs.scale"] * emphasis)
        if layout.categories:
            sizes = torch.tensor(layout.categories, device=rows.device)
            places = codes.long() % sizes + len(layout.low) + sizes.cumsum(0) - sizes
            vector = pad(vector, (0, sum(layout.categories))).scatter_(1, places, 1.0)
        vector = vector.index_select(1, saved["inputs.columns"])
        pictures = [
            p.unflatten(1, shape).float() / 255 for p, shape in zip(pixels, layout.pictures, strict=True)
        ]

        learned = (
            call_own(self.trunk.module, vector, pictures) if self.is_own else _trunk(saved, vector, pictures)
        )
        flat = flatten(vector, pictures) / saved["bandwidth"]
        waves = (
            torch.addmm(saved["phases"], flat, saved["frequencies"][: flat.shape[1]]).sin()
            @ saved["projection"]
        )
        dense = torch.cat([normalize(part, dim=1, eps=1e-6) for part in (learned, waves)], 1)
        return dense * (0.5**0.5 if waves.shape[1] else 1.0)


def _trunk(saved: dict[str, Tensor], vector: Tensor, pictures: list[Tensor]) -> Tensor:
    def layer(name: str) -> tuple[Tensor, Tensor]:
        return saved[f"trunk.{name}.weight"], saved[f"trunk.{name}.bias"]

    hidden = torch.addmm(saved["trunk.bias"], vector, saved["trunk.weight"][: vector.shape[1]])
    for i, picture in enumerate(pictures):
        stride = max(1, min(4, min(picture.shape[2:]) // 8))
        maps = conv2d(picture - 0.5, *layer(f"towers.{i}.0"), stride, int(stride <= 2)).relu()
        maps = conv2d(maps, *layer(f"towers.{i}.2"), 2, 1).relu()
        hidden = hidden + linear(maps.flatten(1), *layer(f"towers.{i}.5"))
    return linear(hidden.relu(), *layer("output")).relu()
