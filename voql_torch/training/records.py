"""What the log is told of an agent and of its episodes."""

from functools import partial
from typing import TYPE_CHECKING

from voql_torch.acting.episode import Episode
from voql_torch.core.heads import Head
from voql_torch.logs.records import EpisodeRecord, Past, RunRecord
from voql_torch.measures.film import film
from voql_torch.measures.plans import plan_record, status
from voql_torch.training.journal import environment_text, lines, settings_text

if TYPE_CHECKING:
    from voql_torch.training.voql import VOQL

_HEAD_NAMES = [head.name.lower() for head in Head]


def run_record(agent: "VOQL", loaded: bool) -> RunRecord:
    """`loaded` says that the agent came from a checkpoint, and so may continue a log."""
    problem, journal, config = agent.task.problem, agent.journal, agent.config.to_dict()
    name = getattr(agent.env.spec, "id", type(agent.env.unwrapped).__name__)
    task = {"copies": agent.envs.count, "horizon": problem.horizon, "function_class": problem.function_class}
    environment = environment_text(agent.env)
    known = [f"{text}\n" for text in (journal.environment, environment) if text]
    return RunRecord(
        hparams={"env": name, "seed": agent.seed} | config,
        config_text=settings_text(agent.seed, config),
        environment_text=f"{environment}\n{lines(task)}",
        past=Past(journal.settings, known, journal.lengths, journal.returns) if loaded else None,
        status=partial(status, agent.learner),
        plan=partial(plan_record, agent.learner),
        film=partial(film, agent.env, agent.predict, agent.task.findings.cut),
    )


def episode_record(episode: Episode, regret: float | None) -> EpisodeRecord:
    return EpisodeRecord(
        step=episode.ended_at,
        length=episode.level,
        total_reward=episode.total,
        discounted=episode.discounted,
        start_values=dict(zip(_HEAD_NAMES, episode.start_values.tolist(), strict=False)),
        switch_level=episode.switch_level,
        regret=regret,
    )
