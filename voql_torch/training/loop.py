"""The loop that yields episodes. Progress, callbacks and checkpoints consume them."""

from collections.abc import Generator

import numpy as np

from voql_torch.environments.scenarios import goes_in_turn
from voql_torch.seeding import derive
from voql_torch.training.interaction import Ended, Interaction

_EPISODES_BEFORE_PROBE = 16
"""The look for scenarios that go in turn costs some resets, so it waits until a run is under way."""


def play(interaction: Interaction) -> Generator[list[Ended], None, None]:
    """Trains until it is closed, and yields whenever episodes end.

    A single environment is reset with a seed from the run's seed and the episode's index, so training
    can stop and go on at any yield with the same result. A vector is seeded at each full reset.
    Under `seed_once`, only the first reset after the agent was made or loaded has a seed.
    """
    envs, task, learner = interaction.envs, interaction.task, interaction.learner
    interaction.follow_limit()
    interaction.playing = True
    try:
        while True:
            interaction.abandon()
            if interaction.seed_once is None and learner.tally.episodes >= _EPISODES_BEFORE_PROBE:
                interaction.seed_once = goes_in_turn(envs, task)
            start = None if envs.is_vector else learner.next_start()
            purpose = ("environment", learner.tally.episodes) if start is None else ("trial", start)
            seed = None if interaction.seed_once and interaction.seeded else derive(learner.seed, *purpose)
            observation, info = envs.reset(seed, task.actions)
            interaction.seeded, reset = True, False
            while not reset:
                action = interaction.act(observation, info, observed=True)
                observation, reward, terminated, truncated, info = envs.step(action)
                ended = interaction.observe(reward, observation, terminated, truncated, info, may_cut=True)
                if not ended:
                    continue
                done = np.logical_or(terminated, truncated)
                # Not every vector can reset one member, so a cut resets them all.
                reset = not envs.is_vector or len(ended) > done.sum()
                yield ended
                if envs.autoreset == "Disabled" and not reset:
                    observation, info = envs.reset_finished(done, info)
    finally:
        interaction.playing = False
        interaction.abandon()
