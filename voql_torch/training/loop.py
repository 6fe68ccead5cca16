"""The loop that yields episodes. Progress, callbacks and checkpoints consume them."""

from collections.abc import Generator
from typing import Any

import numpy as np

from voql_torch.environments.scenarios import goes_in_turn
from voql_torch.environments.view import Info
from voql_torch.seeding import derive
from voql_torch.training.interaction import Ended, Interaction

_EPISODES_BEFORE_PROBE = 16
"""The test for a cycle of scenarios costs some resets, so it waits until a run is under way."""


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
            interaction.rest()
            if interaction.seed_once is None and learner.tally.episodes >= _EPISODES_BEFORE_PROBE:
                interaction.seed_once = goes_in_turn(envs, task)
            start = None if envs.is_vector else learner.next_start()
            purpose = ("environment", learner.tally.episodes) if start is None else ("trial", start)
            seed = None if interaction.seed_once and interaction.seeded else derive(learner.seed, *purpose)
            observation, info = envs.reset(seed, task.actions)
            interaction.seeded, reset = True, False
            while not reset:
                observation, info, done, ended = _step(interaction, observation, info)
                if ended:
                    yield ended
                # A callback may have wound down too.
                reset = interaction.abandoned
                if ended and envs.autoreset == "Disabled" and not reset:
                    observation, info = envs.reset_finished(done, info)
    finally:
        interaction.playing = False
        interaction.abandon()


def may_stop(interaction: Interaction) -> bool:
    """Call once training should end. Copies first finish their episodes, as one environment does."""
    return interaction.envs.copies is None or interaction.wind_down()


def _step(interaction: Interaction, observation: Any, info: Info) -> tuple[Any, Info, Any, list[Ended]]:
    """The next observation and `info`, which members are done, and the episodes that have ended.

    If all the environments must now be reset, it leaves the interaction abandoned.
    """
    envs, copies = interaction.envs, interaction.envs.copies
    action = interaction.act(observation, info, observed=True)
    if copies is not None and interaction.winding_down:
        copies.rest([episode is None for episode in interaction.episodes])
    observation, reward, terminated, truncated, info = envs.step(action)
    for member in envs.lost():
        interaction.drop(member)
    before = list(interaction.episodes)
    ended = interaction.observe(reward, observation, terminated, truncated, info, may_cut=True)
    done = np.logical_or(terminated, truncated)
    if copies is not None:
        copies.end([old is not new for old, new in zip(before, interaction.episodes, strict=True)])
    elif ended and (not envs.is_vector or len(ended) > done.sum()):
        # Not every vector can reset one member, so a cut resets them all.
        interaction.abandon()
    if envs.is_vector and (interaction.winding_down or interaction.learner.put_off):
        interaction.wind_down()
    if interaction.abandoned:
        interaction.rest()
    return observation, info, done, ended
