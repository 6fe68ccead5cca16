"""One update of the deep learner, from top to bottom.

It is DQN with λ-returns in place of a target network. The trunk has three outputs for each action: the
Q-value, the intrinsic value, and the deviation of the TD error. Each round of gradient steps goes

    sample → relabel → run_network → build_targets → weigh → losses → optimiser step

and after the last round, the heads are corrected by least squares for what the trunk still gets wrong. The
formulas that a training loop of one's own needs too are in `voql_torch.nn`.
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
from voql_torch.interface.data import Data
from voql_torch.interface.oracles import Oracles
from voql_torch.interface.q_function import Metrics
from voql_torch.nn.bonuses import Bonuses
from voql_torch.nn.heads import Output
from voql_torch.nn.loss import INTRINSIC, next_values
from voql_torch.nn.weighting import Regression, loss_weights, weighted_losses, with_deviation_target
from voql_torch.seeding import seeded_torch
from voql_torch.spaces.problem import Problem


@dataclass(frozen=True)
class Effort:
    """The batch size, replay ratio and learning rate for a kind of task."""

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
class AdvantageLearning:
    """Where one score ends the episode, nothing is discounted, and one choice changes the score little.

    So a poor action's target is lowered further (arXiv 1512.04860). That leaves the best actions the best.
    """

    share: float = 0.5
    """The target is lowered by this share of the gap between the best action's value and its own."""
    largest_gap: float = 0.2
    """That gap counts as at most this."""


@dataclass(frozen=True)
class Imitation:
    """How good demonstrations are used."""

    share: float = 1 / 4
    """This share of the sequences is drawn from them, and keeps its own goals."""
    finite_margin: float = 0.03
    """The value of any other finite choice is kept this far below that of the demonstrated one."""
    real_margin: float = 0.15
    """A real component's margin grows to this at half its range from their choice."""


@dataclass(frozen=True)
class Regularisation:
    detail_decay: float = 10.0
    """Extra weight decay on the weights that read a picture's details, if no observation recurs. They would
    overfit to the few rewarded episodes, where the keypoints generalise."""
    detail_decay_exponent: float = 2.0
    """It follows this power of the share of distinct observations, since what recurs is worth memorising."""
    detail_decay_decisions: int = 10_000
    """Beyond this many decisions it falls in proportion."""


SCHEDULE, ADVANTAGE, IMITATION, REGULARISATION = (
    Schedule(),
    AdvantageLearning(),
    Imitation(),
    Regularisation(),
)
FULL_BONUS = 0.5
"""The intrinsic value's loss has its full weight while b_2 is at least this times that value."""


@dataclass(frozen=True)
class Assignment:
    """What the agent asks of one update."""

    acts: bool
    """Whether its values will be used. If not, the trunk only learns features, and gets no heads."""
    leads: bool
    """Whether it leads, so that LSVI no longer reads its features."""
    first: bool
    """Whether the trunk has seen none of the data, because a table has served until now."""
    remembers: bool
    """Whether the trunk should switch its memory on. It then stays on."""
    demonstrated: Array
    """Flags the replay's rows that belong to good demonstrations."""
    switch_share: float = 1.0
    """The share of the episodes that should switch, and so will act on the intrinsic value."""
    hindsight: Hindsight | None = None
    gradient_steps: int | None = None
    """Replaces the number that the new data is due."""


def update(
    model: Model, error: float, data: Data, assignment: Assignment, config: Config, oracles: Oracles
) -> tuple[Model, Correction | None, Metrics]:
    """Trains a copy of the model, and fits the heads on it. `error` is the last `Correction`'s."""
    replay, store = data.replay, data.replay.store
    unseen = len(store.steps) if assignment.first else data.new_steps
    model = model.prepared(
        replay, unseen, value_units(data, assignment), not assignment.leads, config.bandwidth
    )
    tape = None
    if assignment.remembers or model.features.trunk.memory.carry_size:
        model, tape = model.remembering(replay)
    source, metrics = Source(data, assignment, tape), Metrics()

    steps = gradient_steps(config, data.problem, len(replay), unseen, assignment)
    if not (steps or assignment.acts):
        return model, None, metrics

    # Only a user's layers, such as dropout, draw from torch's global generator.
    own_layers = not model.features.inputs.compact
    with seeded_torch(model.device, data.seed, "trunk", data.update) if own_layers else nullcontext():
        rng = data.rng("trunk")
        novelty = Novelty(model.features, replay, oracles, rng)
        model.heads.width.fill_(novelty.mean_width)
        bonuses = model.heads.bonuses(error)
        if steps:
            metrics["trunk"] = train(model, source, novelty, bonuses, config, steps, rng)
    if not assignment.acts:
        return model, None, metrics
    correction = fit_heads(model, source, bonuses, config, data.rng("heads"))
    _, unweighted_loss, _ = correction.losses
    model.heads.noise.copy_(unweighted_loss.sqrt())
    return model, correction, metrics


def value_units(data: Data, assignment: Assignment) -> ValueRange:
    """The trunk's values bootstrap past the time limit, and count the rewards of relabelled goals."""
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
    model: Model,
    source: "Source",
    novelty: Novelty,
    bonuses: Bonuses,
    config: Config,
    steps: int,
    rng: np.random.Generator,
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
        regression = weigh(model, batch, outputs.estimates, targets, bonuses, source, config)
        examples = Examples.of(model, batch, outputs, regression)

        rate = config.learning_rate * effort.learning_rate * (1 - done / steps) ** SCHEDULE.annealing_exponent
        with model.training():
            for chosen in model.tensor(rng.permutation(size)).view(-1, batch_size):
                loss = torch.stack(list(losses(model, examples.take(chosen)).values())).sum()
                model.optimiser.step(loss, rate)
                model.features.trunk.memory.decay(rate, data.replay.surprises / len(data.replay))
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
    steps_before = np.append(replay.before[flat], replay.step[ends])
    pasts = None if source.tape is None else source.tape.pasts(steps_before, seen)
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
    goal = np.array(source.data.problem.layout.desired_goal, int)
    for places in (np.flatnonzero(new.changed), batch.successor[new.changed]):
        observations[np.ix_(places, goal)] = new.goal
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
    estimates: Tensor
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
    coefficients = features.trunk.heads(hidden)
    basis = features.action_values.basis(model.tensor(batch.action))
    estimates = (coefficients[: len(basis)] * basis[:, None]).sum(2)
    return Outputs(inputs, hidden, coefficients, basis, estimates)


def build_targets(
    model: Model, batch: Batch, outputs: Outputs, data: Data, trace: float, novelty: Array | float
) -> Tensor:
    """(n, 3): the λ-returns of the reward and of the intrinsic reward `novelty`, and the deviation's."""
    replay, units, rows = data.replay, model.units, batch.rows.ravel()
    following = outputs.coefficients[model.tensor(batch.successor)]
    next_value, next_intrinsic = state_values(model, following, replay, replay.next_mask[rows])
    traces = np.where(batch.follows, trace, 0.0)
    traces[batch.relabelled] *= RELABELLING.trace

    def returns(rewards: Array, successors: Array, discounts: Array) -> Tensor:
        columns = (column.reshape(batch.rows.shape) for column in (rewards, successors, discounts, traces))
        return model.tensor(lambda_returns(*columns).ravel()).float()

    # A decision that was cut short is discounted less.
    discount = data.assumptions.discount ** (replay.length[rows] / replay.action_repeat)
    discount[batch.terminated] = 0
    # In the model's units an episode's end is worth −idle.
    value = returns((batch.reward - (1 - discount) * units.idle) / (units.span or 1), next_value, discount)
    if replay.scores is not None:
        best, _ = state_values(
            model, outputs.coefficients[: len(rows)], replay, replay.mask[rows], clip=False
        )
        gap = model.tensor(best) - outputs.estimates[:, Output.VALUE]
        value -= ADVANTAGE.share * gap.clamp(0, ADVANTAGE.largest_gap)

    intrinsic_reward = np.where(batch.fresh, novelty, 0.0)
    intrinsic = returns(intrinsic_reward, next_intrinsic, np.where(batch.terminated, 0.0, INTRINSIC.discount))
    return with_deviation_target(outputs.estimates, value, intrinsic)


def state_values(
    model: Model, coefficients: Tensor, replay: Replay, masks: Array, clip: bool = True
) -> tuple[Array, Array]:
    """Each state's Q-value, within what the rewards allow, and its intrinsic value."""
    value, intrinsic = model.features.action_values(coefficients[:, : Output.DEVIATION]).unbind(1)
    known, allowed = replay.store.masks["allowed"], None
    if len(known) > 1 or not known.all():
        allowed = model.tensor(known[masks]).view(value.shape)
    # With several components, a value is the mean of theirs.
    best, curious = (values.mean(1) for values in next_values(value, intrinsic, allowed))
    if clip:
        best = best.clamp(model.units.floor, model.units.cap)
    return best.cpu().numpy(), curious.clamp(min=0).cpu().numpy()


def lambda_returns(rewards: Array, successors: Array, discounts: Array, traces: Array) -> Array:
    """G_t = r_t + γ_t·((1 − λ_t)·V(x_{t+1}) + λ_t·G_{t+1}), along axis 1. The last λ must be 0."""
    returns = rewards + discounts * (1 - traces) * successors
    carried = discounts * traces
    for t in reversed(range(rewards.shape[1] - 1)):
        returns[:, t] += carried[:, t] * returns[:, t + 1]
    return returns


# Losses.


def weigh(
    model: Model,
    batch: Batch,
    estimates: Tensor,
    targets: Tensor,
    bonuses: Bonuses,
    source: Source,
    config: Config,
) -> Regression:
    """The Q-value's loss gets the variance weights. The intrinsic value's counts as far as it is used."""
    sigma = deep_sigma(config, source.data.replay, estimates, bonuses)
    use = min(1, max(bonuses.outer, bonuses.optimistic) / FULL_BONUS) ** 2 * source.assignment.switch_share
    weights = loss_weights(targets - estimates, sigma, intrinsic_weight=use)
    return Regression(targets, weights * model.tensor(batch.weight).float()[:, None])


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
    def of(model: Model, batch: Batch, outputs: Outputs, regression: Regression) -> "Examples":
        return Examples(
            inputs=outputs.inputs,
            pasts=batch.pasts,
            action=model.tensor(batch.action.reshape(batch.rows.size, -1)).float(),
            basis=outputs.basis,
            targets=regression.targets,
            weights=regression.weights,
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
    coefficients = trunk.heads(trunk(batch.inputs, batch.pasts))
    estimates = (coefficients * batch.basis[:, None]).sum(2)
    named = weighted_losses(estimates, Regression(batch.targets, batch.weights))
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
def fit_heads(
    model: Model, source: Source, bonuses: Bonuses, config: Config, rng: np.random.Generator
) -> Correction:
    """Regresses the trained trunk's TD errors on its last layer, with a fresh batch."""
    data, replay = source.data, source.data.replay
    batch = relabel(sample(source, HEAD_FIT.sequences(len(replay)), rng), source, rng)
    outputs = run_network(model, batch)
    targets = build_targets(model, batch, outputs, data, config.trace, novelty=0.0)
    errors = (targets - outputs.estimates).double().cpu().numpy()
    basis = outputs.basis.clone()
    if batch.demonstrated.any():
        basis[:, 1:] = 0  # Demonstrations say nothing of untried actions, so only V is corrected.
    residuals = Residuals(
        hidden=outputs.hidden[: len(errors)],
        basis=basis,
        value=errors[:, Output.VALUE],
        moment=errors[:, Output.DEVIATION],
        weight=batch.weight,
        sigma=deep_sigma(config, replay, outputs.estimates, bonuses).cpu().numpy(),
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
    coefficients = features.trunk.heads(features.trunk(features.inputs(rows), pasts and pasts[:]))
    values, _ = state_values(model, coefficients, replay, replay.next_mask[last])
    left = np.where(replay.terminated[last], 0.0, values.astype(float) * units.span + units.idle)
    decisions = (replay.level[last] + replay.length[last]) / replay.action_repeat
    return float(np.mean(source.data.assumptions.discount**decisions * left))


def _taken(tensor: Tensor | None, rows: Tensor | slice) -> Tensor | None:
    return None if tensor is None else tensor[rows]
