"""Rounds of gradient steps, with each sample weighted by 1/σ̄²."""

import numpy as np
import torch

from voql_torch.config import Config
from voql_torch.core.variance import sigma_bar
from voql_torch.data.replay import BLOCK, Replay
from voql_torch.data.store import Array
from voql_torch.deep.novelty import Novelty
from voql_torch.deep.optimiser import Examples, Moments, descend
from voql_torch.deep.targets import Blocks, Sampler
from voql_torch.features.trunks import HIDDEN, Output

ROUND = 16
"""The targets are recomputed after this many gradient steps. There is no target network."""
RECALL_DECAY = 0.2
"""While the observations explain the rewards, the weights that read the history keep only what helps
often."""
EARLY_DECISIONS = 16_000
"""Until there are this many decisions, each is replayed more: by the square root of how far off that is."""
ALPHA = 0.015
"""α, the floor of σ̄ for a trunk, and its default `gap_weight`."""
LOUDEST = 30.0
"""σ̄ is at most α times this times the share of unusual rewards. Where those are rare, a large error is no
noise, but a reward or a cue that has yet to be learnt."""


def batch_size(sampler: Sampler) -> int:
    """As many samples as the trunk is wide."""
    return len(sampler.features.trunk.bias)


def updates_due(config: Config, sampler: Sampler, steps: int, ready: bool) -> int:
    """How many gradient steps this many new steps bring. A trunk that only supplies features takes half.

    A trunk that is twice as wide serves tasks that need more replay, and takes four times the samples.
    """
    early, batch = (EARLY_DECISIONS / len(sampler.replay)) ** 0.5, batch_size(sampler)
    boost = max(early, (batch / HIDDEN) ** 2) if ready else 0.5
    updates = int(np.ceil(config.replay_ratio * boost * steps / batch))
    return updates if config.trunk_steps is None else min(updates, config.trunk_steps)


def train(
    config: Config, sampler: Sampler, novelty: Novelty, moments: Moments, steps: int, rng: np.random.Generator
) -> float:
    """Takes this many gradient steps on the sampler's trunk, in place, and returns the last loss.

    The learning rate falls to 0 along the way, so that the plan is made from weights that have settled.
    """
    batch, recall_decay = batch_size(sampler), RECALL_DECAY * (sampler.replay.surprises < 1)
    for done in range(0, steps, ROUND):
        size = min(ROUND, steps - done) * batch
        examples = _examples(config, sampler, sampler.draw(size // BLOCK, rng, novelty), novelty)
        rate = config.learning_rate * (HIDDEN / batch * (1 - done / steps)) ** 0.5
        batches = sampler.tensor(rng.permutation(size)).view(-1, batch)
        loss = descend(sampler.features, moments, examples, batches, rate, recall_decay)
    return float(loss)


def trunk_sigma(config: Config, replay: Replay, estimates: Array) -> Array:
    """σ̄ of n samples, from the trunk's estimates (n, 3).

    Its error output is the second-moment head. Its novelty value is the squared width that lies ahead, and
    sets the gap f_2 − f_−2.
    """
    if config.weights == "constant":
        return np.full(len(estimates), config.noise)
    _, novelty, error = torch.as_tensor(estimates).clamp(min=0).T
    weight = ALPHA if config.gap_weight is None else config.gap_weight
    gap = config.outer_bonus_scale * novelty
    alpha = max(ALPHA, config.min_sigma)
    sigma = sigma_bar(error.square(), gap, novelty.clamp(max=1).sqrt(), weight, alpha)
    return sigma.clamp(max=alpha * max(1, LOUDEST * replay.unusual_share)).numpy()


def _examples(config: Config, sampler: Sampler, blocks: Blocks, novelty: Novelty) -> Examples:
    weights = np.repeat(blocks.weights[:, None], len(Output), 1)
    sigma = trunk_sigma(config, sampler.replay, blocks.estimates).astype(float)
    # Noise errs both ways. As far as the loud samples' errors have one sign, they are not noise.
    loud = sigma * (blocks.targets - blocks.estimates)[:, Output.VALUE]
    precision = sigma ** (2 * (loud.sum() / (np.abs(loud).sum() + 1e-30)) ** 2 - 2)
    # The outputs share the trunk, and the novelty value's larger errors must not drown the Q-value's.
    sizes = np.sqrt(np.square(blocks.targets - blocks.estimates).mean(0))
    balance = max(1, sizes[Output.NOVELTY] / max(sizes[Output.VALUE], ALPHA))
    weights[:, Output.VALUE] *= balance * precision / precision.mean()
    weights[:, Output.NOVELTY] *= novelty.weight**2
    action = sampler.replay.action[blocks.rows].reshape(len(weights), -1)
    targets, weighted, taken = (sampler.tensor(array).float() for array in (blocks.targets, weights, action))
    shown = sampler.tensor(blocks.demonstrated) if blocks.demonstrated.any() else None
    return Examples(blocks.parts, blocks.history, blocks.basis, targets, weighted, taken, shown)
