"""How many steps the replay buffer can hold, and an early refusal of a run that would not fit in memory."""

from bisect import bisect_right
from dataclasses import dataclass, replace

import numpy as np

from voql_torch.agent.handover import fixed_choice
from voql_torch.config import Config
from voql_torch.errors import VOQLError
from voql_torch.spaces.problem import Problem
from voql_torch.system import MACHINE_SHARE, PROCESS_BYTES, machine_bytes


@dataclass(frozen=True)
class Bytes:
    """What one of each thing adds to the peak memory of a run, with its temporary copies."""

    step: int = 350
    """A step's record, and the arrays that an update derives from it."""
    history: int = 700
    """A network's memory after one step."""
    index_entry: int = 150
    """Finding a distinct observation or mask by its hash."""
    stored_byte: int = 3
    """A byte of an observation, a mask or an action, which is held three times while a checkpoint loads."""
    network_input: int = 32_000
    """An input of the network: its weights with the optimiser's state, and its values in a sample."""
    picture_value: int = 3000
    """A pixel's channel, as floats in a minibatch and in the sample that scales it. It has few weights of its
    own, since convolutions share theirs. What a user's encoder holds within itself is not counted."""
    sampled_byte: int = 2000
    """A stored byte of a picture, in the samples that an update copies from the buffer."""
    network_output: int = 160_000
    """An action or a component's choice: its values in a sample."""
    state_action: int = 250
    """In least-squares value iteration (LSVI), the values and widths of one action at one state."""
    pair_level: int = 40
    """In LSVI, the targets of a visited state and action at one level."""
    feature: int = 36
    """In LSVI, one entry of a matrix of features."""
    gram_entry: int = 44
    """In LSVI, one entry of a Gram matrix, with its factors."""
    head_weight: int = 60
    """In LSVI, one feature's weights in the heads of one level."""
    regression: int = 20_000
    """In LSVI, the objects of one level's regressions."""
    table_slot: int = 16
    """In LSVI without pooling, the index of one observation and action at one level."""
    ensemble_entry: int = 32
    """An ensemble's unit, for one of its weights or one sample."""


@dataclass(frozen=True)
class Sizes:
    """The sizes that the estimate assumes of LSVI, and the smallest buffers."""

    network_sample: int = 4096
    """With a network and pooled levels, LSVI is fitted on at most this many steps."""
    network_levels: int = 250
    """It then has about this many levels at most."""
    exact_levels: int = 1000
    """With a table or linear features it has this many at most."""
    useful_buffer: int = 1000
    """A run is refused if not even this many steps would fit."""
    smallest_buffer: int = 64
    """Masks that turn out to vary shrink the buffer to no fewer steps than this."""


BYTES, SIZES = Bytes(), Sizes()


class Footprint:
    """The buffer's capacity under the memory limit."""

    def __init__(self, config: Config, problem: Problem) -> None:
        self.config, self.problem = config, problem
        given = config.memory_limit_gb
        self.limit = MACHINE_SHARE * machine_bytes() if given is None else given * 1e9
        self._capacities: dict[int, int] = {}

    def check(self) -> None:
        """Raises VOQLError if too few steps would fit to learn from."""
        config, problem = self.config, self.problem
        steps = min(SIZES.useful_buffer, config.buffer_steps)
        if (needed := estimate_bytes(config, problem, steps)) > self.limit:
            deep_fits = estimate_bytes(replace(config, trust=1.0), problem, steps) <= self.limit
            way_out = "set trust=1" if deep_fits else "take fewer actions, features or ensemble members"
            raise VOQLError(
                f"{problem.actions:,} actions and a horizon of {problem.horizon:,} need an estimated "
                f"{needed / 1e9:,.1f} GB of memory, above the limit of {self.limit / 1e9:,.1f} GB: "
                f"{way_out}, or raise memory_limit_gb"
            )

    def capacity(self, masks: int = 1) -> int:
        """`buffer_steps`, or as many as fit in memory while the buffer holds this many distinct masks.

        Only the data can show that masks vary. Their number is rounded up to a power of 2, so that the search
        is seldom made.
        """
        masks = 1 << max(0, masks - 1).bit_length()
        if masks not in self._capacities:
            fitting = bisect_right(
                range(1, self.config.buffer_steps + 1),
                self.limit,
                key=lambda steps: estimate_bytes(self.config, self.problem, steps, masks),
            )
            self._capacities[masks] = max(fitting, SIZES.smallest_buffer)
        return self._capacities[masks]


def estimate_bytes(config: Config, problem: Problem, steps: int, masks: int = 1) -> float:
    """The peak with this many steps and distinct masks, if no observation recurs unless it must."""
    total = PROCESS_BYTES + _buffer_bytes(config, problem, steps, masks)
    neural = problem.function_class == "neural"
    if neural:
        total += _network_bytes(config, problem)
    if not (neural and fixed_choice(config, problem)):
        total += _lsvi_bytes(config, problem, steps, masks)
    return total


def _row_bytes(problem: Problem) -> int:
    return problem.row_length * np.dtype(problem.dtype).itemsize


def _ensemble_bytes(config: Config, weights: int, samples: int) -> float:
    """For members with this many linear weights each. Those of a table have none, and no hidden units."""
    if config.bonus != "ensemble":
        return 0
    units = 1 + config.ensemble_hidden if weights else 1
    return config.ensemble_members * units * (weights + samples) * BYTES.ensemble_entry


def _buffer_bytes(config: Config, problem: Problem, steps: int, masks: int) -> float:
    step = BYTES.step
    if problem.function_class == "neural" and config.history:
        step += BYTES.history
    if not problem.components.joint:
        step += BYTES.stored_byte * np.dtype(np.float32).itemsize * problem.components.shape[0]
    observation = BYTES.stored_byte * _row_bytes(problem) + BYTES.index_entry
    # A mask is also its own key in the index.
    mask = (BYTES.stored_byte + 1) * problem.actions + BYTES.index_entry
    return steps * step + min(steps, problem.observations) * observation + min(steps, masks) * mask


def _network_bytes(config: Config, problem: Problem) -> float:
    """Gradient steps work on samples of a fixed size, however large the buffer."""
    _, numbers, *pictures = problem.layout.sizes
    inputs = (sum(problem.layout.categories) + numbers) * BYTES.network_input
    sampled = np.dtype(problem.dtype).itemsize * BYTES.sampled_byte
    inputs += sum(pictures) * (BYTES.picture_value + sampled)
    novelty = _ensemble_bytes(config, config.fourier_features + config.trunk_features, SIZES.network_sample)
    return inputs + problem.actions * BYTES.network_output + novelty


def _lsvi_bytes(config: Config, problem: Problem, steps: int, masks: int) -> float:
    """A state is an observation with a mask and, without pooling, a level."""
    actions, groups = problem.actions, 1 if problem.pooled else problem.horizon
    neural = problem.function_class == "neural"
    if neural:
        # Each action has a regression of its own, on the state's features.
        features, regressions = config.fourier_features + config.trunk_features, actions
        state_features, most_levels = features, SIZES.network_levels
    else:
        features = problem.row_length // actions if problem.function_class == "linear" else 0
        state_features, regressions, most_levels = features * actions, 1, SIZES.exact_levels
    levels = min(problem.horizon, config.depth or most_levels) if problem.pooled else problem.horizon
    fitted = min(steps, SIZES.network_sample) if neural and problem.pooled else steps
    states = min(fitted, problem.observations * masks * groups)
    pairs, weights = min(fitted, states * actions), regressions * features

    total = states * (state_features * BYTES.feature + _row_bytes(problem) + actions * BYTES.state_action)
    total += pairs * (features * BYTES.feature + levels // groups * BYTES.pair_level)
    total += groups * (weights * features * BYTES.gram_entry + BYTES.regression)
    total += levels * weights * BYTES.head_weight
    if not (problem.pooled or features):
        total += groups * min(steps, problem.observations) * actions * BYTES.table_slot
    return total + _ensemble_bytes(config, groups * weights, fitted)
