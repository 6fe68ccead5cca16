"""The loop that yields episodes. Progress, callbacks and checkpoints consume them."""

from collections.abc import Iterator

import numpy as np

from voql_torch.agent.episode import Episode
from voql_torch.agent.seeding import derive
from voql_torch.training.interaction import Interaction


def play(interaction: Interaction) -> Iterator[list[Episode]]:
    """Trains without end, and yields whenever episodes end.

    A single environment is reset with a seed from the run's seed and the episode's index, so training
    can stop and go on at any yield with the same result. A vector is seeded at each full reset.
    """
    envs, learner, cut = interaction.envs, interaction.learner, interaction.task.findings.cut
    while True:
        interaction.abandon()
        observation, info = envs.env.reset(seed=derive(learner.seed, "environment", learner.tally.episodes))
        reset = False
        while not reset:
            observation, reward, terminated, truncated, info = envs.env.step(
                interaction.act(observation, info)
            )
            ended = interaction.observe(reward, observation, terminated, truncated, info, cut)
            done = np.logical_or(terminated, truncated)
            # Not every vector can reset one member, so a cut resets them all.
            reset = bool(ended) and (not envs.is_vector or len(ended) > done.sum())
            if ended:
                yield ended
            if ended and envs.autoreset == "Disabled" and not reset:
                observation, info = envs.reset_finished(done, info)
