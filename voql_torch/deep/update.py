"""One update of the deep learner, from top to bottom.

It is DQN with λ-returns in place of a target network. The trunk has three outputs for each action: the
Q-value, the intrinsic value, and the Q-value's error. Each round of gradient steps goes

    sample → relabel → run_network → build_targets → loss_weights → losses → optimiser step

and after the last round, linear heads are fitted to what the trunk still gets wrong.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from voql_torch.config import Config
from voql_torch.data.goals import RELABELLING, Hindsight
from voql_torch.data.replay import SAMPLING, Replay
from voql_torch.data.returns import ValueRange
from voql_torch.data.store import Array
from voql_torch.deep.heads import HEAD_FIT, Correction, Residuals, fit_residuals
from voql_torch.deep.model import Model
from voql_torch.deep.novelty import Novelty
from voql_torch.deep.tape import Pasts, Tape
from voql_torch.deep.variance import deep_sigma
from voql_torch.features.inputs import Parts, chunk_rows
from voql_torch.features.trunks import Output
from voql_torch.interface.data import Data
from voql_torch.interface.oracles import Oracles
from voql_torch.interface.q_function import Metrics
from voql_torch.seeding import seeded_torch
from voql_torch.spaces.problem import Problem


@dataclass(frozen=True)
class Effort:
    """How hard a kind of task is trained."""

    batch_size: int
    """Decisions in one gradient step."""
    replay: float
    """Multiplies `Config.replay_ratio`."""
    learning_rate: float
    """Multiplies `Config.learning_rate`."""


@dataclass(frozen=True)
class Schedule:
    usual: Effort = Effort(batch_size=128, replay=1.0, learning_rate=1.0)
    """For finite actions without goals."""
    control: Effort = Effort(batch_size=256, replay=4.0, learning_rate=0.5**0.5)
    """For real actions, and for goals."""
    picture_share: float = 0.5
    """With pictures, which cost the most to replay, each gradient step takes this share of its batch."""
    features_only_replay: float = 0.5
    """Multiplies `Config.replay_ratio` instead, while the trunk only supplies features."""
    early_decisions: int = 16_000
    """With n decisions, the replay's multiplier is at least (this / n) to the power below."""
    early_exponent: float = 0.5
    round_steps: int = 16
    """A round draws its samples and computes their targets once, for this many gradient steps."""
    annealing_exponent: float = 0.5
    """A round's learning rate follows the share of the update that is left, to this power."""

    def effort(self, problem: Problem) -> Effort:
        return self.control if problem.components.real or problem.layout.desired_goal else self.usual

    def batch_size(self, problem: Problem) -> int:
        return round(self.effort(problem).batch_size * (self.picture_share if problem.layout.pictures else 1))


@dataclass(frozen=True)
class IntrinsicValue:
    discount: float = 1 - 1 / 30
    """Its own, whatever the reward's."""
    policy_weight: float = 0.05
    """It is the value of the policy that is greedy on the Q-value plus this times the intrinsic value."""


@dataclass(frozen=True)
class Imitation:
    """How good demonstrations are used."""

    share: float = 1 / 4
    """This share of the sequences is drawn from them, and keeps its own goals."""
    finite_margin: float = 0.02
    """A finite choice that they did not make is held this far below the one that they made."""
    real_margin: float = 0.15
    """A real component's margin grows to this at half its range from their choice."""


@dataclass(frozen=True)
class Regularisation:
    least_value_error: float = 0.015
    """In balancing the Q-value's loss against the intrinsic value's, its error counts as at least this."""
    detail_decay: float = 10.0
    """Extra weight decay on the weights that read a picture's details, if no observation recurs. They would
    learn the few rewarded episodes by heart, where the keypoints generalise."""
    detail_decay_exponent: float = 2.0
    """It follows this power of the share of distinct observations, since what recurs is worth memorising."""
    detail_decay_decisions: int = 10_000
    """Beyond this many decisions it falls in proportion."""


SCHEDULE, INTRINSIC, IMITATION, REGULARISATION = Schedule(), IntrinsicValue(), Imitation(), Regularisation()


@dataclass(frozen=True)
class Assignment:
    """What the agent asks of one update."""

    acts: bool
    """Whether its values will be used. If not, the trunk only learns features, and gets no heads."""
    leads: bool
    """Whether no other learner reads its features."""
    first: bool
    """Whether the trunk has seen none of the data, because a table has served until now."""
    remembers: bool
    """Whether the trunk should switch its memory on. It then stays on."""
    demonstrated: Array
    """Flags the replay's rows that belong to good demonstrations."""
    hindsight: Hindsight | None = None
    gradient_steps: int | None = None
    """Replaces the number that the new data is due."""


def update(
    model: Model, data: Data, assignment: Assignment, config: Config, oracles: Oracles
) -> tuple[Model, Correction | None, Metrics]:
    """Trains a copy of the model, and fits the heads on it."""
    replay, store = data.replay, data.replay.store
    unseen = len(store.steps) if assignment.first else data.new_steps
    model = model.prepared(
        replay, unseen, value_units(data, assignment), not assignment.leads, config.bandwidth
    )
    tape = None
    if assignment.remembers or model.features.trunk.memory.carry_size:
        model, tape = model.remembering(replay)
    source, metrics = Source(data, assignment, tape), {}

    if steps := gradient_steps(config, data.problem, len(replay), unseen, assignment):
        # Only a user's layers, such as dropout, draw from torch's global generator.
        own_layers = not model.features.inputs.compact
        with seeded_torch(model.device, data.seed, "trunk", data.update) if own_layers else nullcontext():
            rng = data.rng("trunk")
            novelty = Novelty(model.features, replay, oracles, rng)
            metrics["trunk"] = train(model, source, novelty, config, steps, rng)

    correction = fit_heads(model, source, config, data.rng("heads")) if assignment.acts else None
    return model, correction, metrics


def value_units(data: Data, assignment: Assignment) -> ValueRange:
    """The trunk's values look past the time limit, and count the rewards of relabelled goals."""
    replay, discount, hindsight = data.replay, data.assumptions.discount, assignment.hindsight
    if hindsight is None:
        return ValueRange.bootstrapped(replay, discount, np.zeros(0))
    return ValueRange.bootstrapped(replay, discount, hindsight.possible_rewards(), hindsight.ends_above)


def gradient_steps(
    config: Config, problem: Problem, decisions: int, unseen: int, assignment: Assignment
) -> int:
    """How many are due, for `unseen` new steps in a replay of this many decisions."""
    if assignment.gradient_steps is not None:
        return assignment.gradient_steps
    effort, multiplier = SCHEDULE.effort(problem), SCHEDULE.features_only_replay
    if assignment.acts:
        multiplier = max(effort.replay, (SCHEDULE.early_decisions / decisions) ** SCHEDULE.early_exponent)
    steps = int(np.ceil(config.replay_ratio * multiplier * unseen / effort.batch_size))
    return steps if config.trunk_steps is None else min(steps, config.trunk_steps)


def train(
    model: Model, source: "Source", novelty: Novelty, config: Config, steps: int, rng: np.random.Generator
) -> float:
    """Takes this many gradient steps in place, and returns the last loss.

    The learning rate falls along the way, so that the agent acts on weights that have settled.
    """
    data, effort = source.data, SCHEDULE.effort(source.data.problem)
    batch_size = SCHEDULE.batch_size(data.problem)
    detail_decay = decay_of_details(data.replay) if data.problem.layout.pictures else 0.0
    for done in range(0, steps, SCHEDULE.round_steps):
        size = min(SCHEDULE.round_steps, steps - done) * batch_size
        batch = sample(source, -(-size // SAMPLING.sequence_length), rng)
        batch = relabel(batch, source, rng)
        outputs = run_network(model, batch)
        targets = build_targets(model, batch, outputs, data, config.trace, novelty(batch.next_state))
        weights = loss_weights(batch, outputs.estimates, targets, data, config)
        examples = Examples.of(model, batch, outputs, targets, weights)

        rate = config.learning_rate * effort.learning_rate * (1 - done / steps) ** SCHEDULE.annealing_exponent
        with model.training():
            for chosen in model.tensor(rng.permutation(size)).view(-1, batch_size):
                loss = torch.stack(list(losses(model, examples.take(chosen)).values())).sum()
                model.step(loss, rate)
                if detail_decay:
                    model.shrink_details(rate * detail_decay)
    return float(loss.detach())


def decay_of_details(replay: Replay) -> float:
    """See `Regularisation.detail_decay`."""
    rule, distinct = REGULARISATION, len(np.unique(replay.observation)) / len(replay)
    scarcity = min(1.0, rule.detail_decay_decisions / len(replay))
    return rule.detail_decay * distinct**rule.detail_decay_exponent * scarcity


# Sampling.


@dataclass(frozen=True)
class Source:
    """Where an update draws its samples from."""

    data: Data
    assignment: Assignment
    tape: Tape | None = None
    """The stored steps for the memory, if that is on."""

    @cached_property
    def priorities(self) -> Array:
        hindsight = self.assignment.hindsight
        return self.data.replay.priorities(hindsight.kinds() if hindsight else None)

    @cached_property
    def demonstrations(self) -> Array:
        return np.flatnonzero(self.assignment.demonstrated)


@dataclass(frozen=True)
class Batch:
    """B sequences of L consecutive decisions, n in all, with their successors. By default a shape is (n,)."""

    rows: Array
    """(B, L), in the replay."""
    imitated: Array
    """(B,): whether the sequence was drawn from the demonstrations."""
    observations: Array
    """The n encoded observations that were acted on, and then the successors that are not among those."""
    pasts: Pasts | None
    """What the memory holds at each of the `observations`, if it is on."""
    successor: Array
    """The next state's place among the `observations`."""
    follows: Array
    """Whether the next decision of the sequence goes on from that state."""
    next_state: Array
    """As in `Replay`."""
    action: Array
    reward: Array
    terminated: Array
    weight: Array
    """The importance weight."""
    fresh: Array
    """Whether the decision earns an intrinsic reward, since it led somewhere new to its episode."""
    demonstrated: Array
    """Whether it is a good demonstration's, with its own goal."""
    relabelled: Array


def sample(source: Source, count: int, rng: np.random.Generator) -> Batch:
    """This many sequences: by priority, and a share from good demonstrations."""
    replay, length = source.data.replay, SAMPLING.sequence_length
    rows, weights = replay.sequences(count, source.data.new_steps, source.priorities, rng)
    imitated = np.zeros(count, bool)
    if len(source.demonstrations):
        # They take the places that follow those of the newest sequences.
        own = slice(
            int(SAMPLING.newest_share * count), int((SAMPLING.newest_share + IMITATION.share) * count)
        )
        number = own.stop - own.start
        starts = rng.choice(source.demonstrations, number) - rng.integers(length, size=number)
        rows[own] = (starts[:, None] + np.arange(length)) % len(replay)
        weights[own], imitated[own] = 1, True

    # The next state is the next decision's, except where an episode or a sequence ends.
    follows = replay.goes_on[rows]
    follows[:, -1] = False
    flat, follows = rows.ravel(), follows.ravel()
    ends, successor = flat[~follows], np.arange(rows.size) + 1
    successor[~follows] = rows.size + np.arange(len(ends))
    seen = np.append(replay.observation[flat], replay.next_observation[ends])
    pasts = source.tape and source.tape.pasts(np.append(replay.before[flat], replay.step[ends]), seen)
    return Batch(
        rows=rows,
        imitated=imitated,
        observations=replay.store.observations["row"][seen],
        pasts=pasts,
        successor=successor,
        follows=follows,
        next_state=replay.next_state[flat],
        action=replay.action[flat],
        reward=replay.reward[flat],
        terminated=replay.terminated[flat],
        weight=weights.ravel(),
        fresh=replay.fresh[flat],
        demonstrated=source.assignment.demonstrated[flat],
        relabelled=np.zeros(rows.size, bool),
    )


def relabel(batch: Batch, source: Source, rng: np.random.Generator) -> Batch:
    """With hindsight, most sequences get a goal that was reached later, and the rewards for that goal."""
    if (hindsight := source.assignment.hindsight) is None:
        return batch
    new, observations = hindsight.relabel(batch.rows, batch.imitated, rng), batch.observations.copy()
    for places in (np.flatnonzero(new.changed), batch.successor[new.changed]):
        observations[np.ix_(places, source.data.problem.layout.desired_goal)] = new.goal
    return replace(
        batch,
        observations=observations,
        reward=new.reward,
        terminated=new.terminated,
        # An arm has endless new poses, and only those that move the achieved goal teach the task.
        fresh=batch.fresh & hindsight.moved[batch.rows.ravel()],
        demonstrated=batch.demonstrated & ~new.changed,
        relabelled=new.changed,
    )


# Targets.


class Outputs(NamedTuple):
    """The trunk on a batch. The first three have an entry for each of its `observations`."""

    inputs: Parts
    hidden: Tensor
    """The last layer, (·, d)."""
    coefficients: Tensor
    """(·, 3, K): an output's value for action a is their product with ψ(a)."""
    basis: Tensor
    """ψ of the action taken, (n, K)."""
    estimates: Array
    """For the action taken, (n, 3), in the order of `Output`."""


@torch.no_grad()
def run_network(model: Model, batch: Batch) -> Outputs:
    """One pass serves both the decisions and their successors."""
    features, size = model.features, chunk_rows(batch.observations.shape[1])
    inputs = features.inputs(model.tensor(batch.observations), packed=True)
    pieces = [slice(start, start + size) for start in range(0, len(batch.observations), size)]
    hidden = torch.cat(
        [features.trunk(inputs.take(piece), batch.pasts and batch.pasts[piece]) for piece in pieces]
    )
    coefficients = features.trunk.read(hidden)
    basis = features.action_values.basis(model.tensor(batch.action))
    estimates = (coefficients[: len(basis)] * basis[:, None]).sum(2).cpu().numpy()
    return Outputs(inputs, hidden, coefficients, basis, estimates)


def build_targets(
    model: Model, batch: Batch, outputs: Outputs, data: Data, trace: float, novelty: Array | float
) -> Array:
    """(n, 3): the λ-returns of the reward and of the `novelty`, and the first's absolute error."""
    replay, units, rows = data.replay, model.units, batch.rows.ravel()
    following = outputs.coefficients[model.tensor(batch.successor)]
    next_value, next_intrinsic = state_values(model, following, replay, replay.next_mask[rows])
    traces = np.where(batch.follows, trace, 0.0)
    traces[batch.relabelled] *= RELABELLING.trace

    def returns(rewards: Array, next_values: Array, discounts: Array) -> Array:
        columns = rewards, next_values, discounts, traces
        return lambda_returns(*(column.reshape(batch.rows.shape) for column in columns)).ravel()

    # A decision that was cut short is discounted less.
    discount = data.assumptions.discount ** (replay.length[rows] / replay.action_repeat)
    discount[batch.terminated] = 0
    # In the model's units an episode's end is worth −offset.
    value = returns((batch.reward - (1 - discount) * units.offset) / (units.span or 1), next_value, discount)

    intrinsic_reward = np.where(batch.fresh, (1 - INTRINSIC.discount) * novelty, 0.0)
    intrinsic = returns(intrinsic_reward, next_intrinsic, np.where(batch.terminated, 0.0, INTRINSIC.discount))
    return np.column_stack([value, intrinsic, np.abs(value - outputs.estimates[:, Output.VALUE])])


def state_values(model: Model, coefficients: Tensor, replay: Replay, masks: Array) -> tuple[Array, Array]:
    """The best allowed action's Q-value, and the intrinsic value of the one that a curious agent takes."""
    value, intrinsic = model.features.action_values(coefficients[:, : Output.ERROR]).unbind(1)
    allowed = replay.store.masks["allowed"]
    if len(allowed) > 1 or not allowed.all():
        value = value.masked_fill(~model.tensor(allowed[masks]).view(value.shape), -torch.inf)
    best = value.amax(2).mean(1).clamp(model.units.floor, model.units.cap)
    curious = torch.add(value, intrinsic, alpha=INTRINSIC.policy_weight).max(2, keepdim=True).indices
    return best.cpu().numpy(), intrinsic.gather(2, curious).mean((1, 2)).clamp(min=0).cpu().numpy()


def lambda_returns(rewards: Array, next_values: Array, discounts: Array, traces: Array) -> Array:
    """G_t = r_t + γ_t·((1 − λ_t)·V(x_{t+1}) + λ_t·G_{t+1}), along axis 1. The last λ must be 0."""
    returns = rewards + discounts * (1 - traces) * next_values
    carried = discounts * traces
    for t in reversed(range(rewards.shape[1] - 1)):
        returns[:, t] += carried[:, t] * returns[:, t + 1]
    return returns


# Losses.


def loss_weights(batch: Batch, estimates: Array, targets: Array, data: Data, config: Config) -> Array:
    """(n, 3): each output's weight in the loss. The Q-value's are VOQL's variance weights, 1/σ̄²."""
    errors, sigma = targets - estimates, deep_sigma(config, data.replay, estimates).astype(float)
    # If the errors of high-variance samples mostly share a sign, they are bias and not noise, so the weights
    # are moved toward uniform.
    scaled = sigma * errors[:, Output.VALUE]
    bias = scaled.sum() / (np.abs(scaled).sum() + 1e-30)
    precision = sigma ** (-2 * (1 - bias**2))
    # The outputs share the trunk, and the intrinsic value's larger errors must not drown the Q-value's.
    sizes = np.sqrt(np.square(errors).mean(0))
    balance = max(1, sizes[Output.NOVELTY] / max(sizes[Output.VALUE], REGULARISATION.least_value_error))

    weights = np.repeat(batch.weight[:, None], len(Output), 1)
    weights[:, Output.VALUE] *= balance * precision / precision.mean()
    weights[:, Output.NOVELTY] *= data.assumptions.novelty_weight**2
    return weights


class Examples(NamedTuple):
    """n decisions with their targets, as tensors. `inputs` and `pasts` may go on with the successors."""

    inputs: Parts
    pasts: Any
    """None, or `Pasts`, of which a minibatch holds the `Past`."""
    action: Tensor
    """(n, P)."""
    basis: Tensor
    """(n, K): ψ of that action."""
    targets: Tensor
    weights: Tensor
    """(n, 3) each, in the order of `Output`."""
    demonstrated: Tensor | None
    """(n,) flags, if any decision is a good demonstration's."""

    @staticmethod
    def of(model: Model, batch: Batch, outputs: Outputs, targets: Array, weights: Array) -> "Examples":
        return Examples(
            inputs=outputs.inputs,
            pasts=batch.pasts,
            action=model.tensor(batch.action.reshape(len(targets), -1)).float(),
            basis=outputs.basis,
            targets=model.tensor(targets).float(),
            weights=model.tensor(weights).float(),
            demonstrated=model.tensor(batch.demonstrated) if batch.demonstrated.any() else None,
        )

    def take(self, chosen: Tensor) -> "Examples":
        """The minibatch of these decisions."""
        return Examples(
            inputs=self.inputs.take(chosen),
            pasts=self.pasts and self.pasts[chosen],
            action=self.action[chosen],
            basis=self.basis[chosen],
            targets=self.targets[chosen],
            weights=self.weights[chosen],
            demonstrated=_taken(self.demonstrated, chosen),
        )


def losses(model: Model, batch: Examples) -> dict[str, Tensor]:
    """Each loss on a minibatch, by name. The optimiser minimises their sum."""
    trunk = model.features.trunk
    coefficients = trunk.read(trunk(batch.inputs, batch.pasts))
    estimates = (coefficients * batch.basis[:, None]).sum(2)
    squared = (estimates - batch.targets).square() * batch.weights
    value, intrinsic, error = squared.sum(0) / squared.numel()
    named = {"value": value, "intrinsic": intrinsic, "error": error}
    if (shown := batch.demonstrated) is not None:
        named["margin"] = margin_loss(model, coefficients[shown, Output.VALUE], batch.action[shown]) / len(
            shown
        )
    return named


def margin_loss(model: Model, coefficients: Tensor, actions: Tensor) -> Tensor:
    """Good episodes alone say nothing against the choices that they never made.

    So, like f_−2, the value of such a choice is kept below that of the one made, by a margin that grows with
    the distance between them. This is the sum of the squared excesses.
    """
    action_values = model.features.action_values
    values, finite = action_values(coefficients), len(action_values.places)
    components = values.shape[1]
    distance = (action_values.codes - actions[..., None]).abs()
    taken = values.gather(2, distance.argmin(2, keepdim=True))
    margins = [IMITATION.finite_margin] * finite + [IMITATION.real_margin] * (components - finite)
    excess = (values + values.new_tensor(margins)[:, None] * distance.clamp(max=1) - taken).relu().square()
    return (excess[:, :finite].sum() + excess[:, finite:].amax(2).sum()) / components


# The heads.


@torch.no_grad()
def fit_heads(model: Model, source: Source, config: Config, rng: np.random.Generator) -> Correction:
    """Regresses what the trained trunk still gets wrong, on a fresh batch, on its last layer."""
    data, replay = source.data, source.data.replay
    batch = relabel(sample(source, HEAD_FIT.sequences(len(replay)), rng), source, rng)
    outputs = run_network(model, batch)
    errors = build_targets(model, batch, outputs, data, config.trace, novelty=0.0) - outputs.estimates
    basis = outputs.basis.clone()
    if batch.demonstrated.any():
        basis[:, 1:] = 0  # Demonstrations say nothing of untried actions, so only V is corrected.
    residuals = Residuals(
        hidden=outputs.hidden[: len(errors)],
        basis=basis,
        value=errors[:, Output.VALUE],
        moment=errors[:, Output.ERROR],
        weight=batch.weight,
        sigma=deep_sigma(config, replay, outputs.estimates),
        rows=batch.rows.ravel(),
    )
    # An error of the λ-return is made again after each stretch that the return covers.
    stretches = (1 - data.assumptions.discount * config.trace) * model.units.ahead / replay.action_repeat
    weight, error, head_losses = fit_residuals(residuals, model.features.outputs, stretches)
    if not config.heads:
        weight = torch.zeros_like(weight)
    return Correction(weight, error, value_at_truncation(model, source), head_losses)


def value_at_truncation(model: Model, source: Source) -> float:
    """The mean, over recent episodes, of the discounted value that was left when the time limit cut them."""
    replay, features, units = source.data.replay, model.features, model.units
    last = replay.episodes.last[-HEAD_FIT.recent_episodes :]
    if not len(last):
        return 0.0
    rows = model.tensor(replay.store.observations["row"][replay.next_observation[last]])
    pasts = source.tape and source.tape.pasts(replay.step[last], replay.next_observation[last])
    coefficients = features.trunk.read(features.trunk(features.inputs(rows), pasts and pasts[:]))
    values, _ = state_values(model, coefficients, replay, replay.next_mask[last])
    left = np.where(replay.terminated[last], 0.0, values.astype(float) * units.span + units.offset)
    decisions = (replay.level[last] + replay.length[last]) / replay.action_repeat
    return float(np.mean(source.data.assumptions.discount**decisions * left))


def _taken(tensor: Tensor | None, rows: Tensor | slice) -> Tensor | None:
    return None if tensor is None else tensor[rows]
