"""What the log is told of an agent and of its episodes."""

from collections.abc import Callable
from functools import partial
from typing import Any

from voql_torch.core.heads import Head
from voql_torch.logs.records import EpisodeRecord, Past, RunRecord
from voql_torch.measures.film import film
from voql_torch.measures.plans import plan_record, status
from voql_torch.training.interaction import Ended, Interaction
from voql_torch.training.journal import Journal, environment_text, lines, settings_text

_HEAD_NAMES = [head.name.lower() for head in Head]


def run_record(
    interaction: Interaction, journal: Journal, predict: Callable[..., Any], loaded: bool
) -> RunRecord:
    """`loaded` says that the agent came from a checkpoint, and so may continue a log."""
    env, learner = interaction.envs.env, interaction.learner
    problem, config = interaction.task.problem, learner.config.to_dict()
    name = getattr(env.spec, "id", type(env.unwrapped).__name__)
    task = {
        "copies": interaction.envs.count,
        "horizon": problem.horizon,
        "function_class": problem.function_class,
    }
    environment = environment_text(env)
    known = [f"{text}\n" for text in (journal.environment, environment) if text]
    return RunRecord(
        hparams={"env": name, "seed": learner.seed} | config,
        config_text=settings_text(learner.seed, config),
        environment_text=f"{environment}\n{lines(task)}",
        past=Past(journal.all_settings(), known, journal.lengths, journal.returns) if loaded else None,
        status=partial(status, learner),
        plan=partial(plan_record, learner),
        film=partial(film, env, predict, interaction.task.findings.cut),
        busy=lambda: learner.busy,
        changes_text="\n".join(f"step {change.step}: {change.text}" for change in journal.changes),
    )


def episode_record(ended: Ended, regret: float | None) -> EpisodeRecord:
    episode = ended.episode
    return EpisodeRecord(
        step=episode.ended_at,
        length=episode.level,
        total_reward=ended.total_reward,
        discounted=episode.discounted,
        start_values=dict(zip(_HEAD_NAMES, episode.start_values.tolist(), strict=False)),
        switch_level=episode.switch_level,
        regret=regret,
        success=ended.success,
    )
