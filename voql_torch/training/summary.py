"""Gathers from an agent and its log what the summary of a run is judged by."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voql_torch.agent.learner import Learner
from voql_torch.environments.view import Environments
from voql_torch.logs.records import Curves
from voql_torch.measures.outlook import JUDGING, Evaluated, Evidence, Finding, Goal, Remedy, Values, findings
from voql_torch.measures.regret import has_model
from voql_torch.training.interaction import Interaction
from voql_torch.training.journal import Journal


class Latest(NamedTuple):
    """An evaluation of the deployed policy, and the user's targets for it."""

    returns: Sequence[float] = ()
    success_rate: float | None = None
    target_return: float | None = None
    target_success: float | None = None


def summarise(interaction: Interaction, journal: Journal, curves: Curves, latest: Latest) -> list[Finding]:
    """`curves` are the log's. A checkpoint holds no evaluations, so that they leave it as it is."""
    learner = interaction.learner
    means, spreads = curves.get("eval/mean_reward", []), curves.get("eval/std_reward", [])
    evidence = Evidence(
        journal.lengths,
        journal.returns,
        final=list(latest.returns),
        goals=goals_of(interaction.envs, latest),
        evaluations=[
            Evaluated(step, mean, std) for (step, mean), (_, std) in zip(means, spreads, strict=False)
        ],
        deployed_since=_deployed_since(curves),
        rewarded_elsewhere=bool(latest.success_rate) or _demonstrates_a_reward(learner),
        values=_values(learner, curves),
        explore_more=_handover(learner) or _scaled(learner, "explore more", "bonus_scale", 2),
        explore_less=_handover(learner) or _scaled(learner, "explore less", "outer_bonus_scale", 0.4),
    )
    return findings(evidence)


def goals_of(envs: Environments, latest: Latest) -> list[Goal]:
    """The user's targets, or else the registry's threshold, success, or the best that a model allows."""
    if not len(latest.returns):
        return []
    mean, rate, goals = float(np.mean(latest.returns)), latest.success_rate, []
    if latest.target_return is not None:
        goals.append(Goal("return", latest.target_return, mean, "the target"))
    if latest.target_success is not None and rate is not None:
        goals.append(Goal("success rate", latest.target_success, rate, "the target"))
    if goals:
        return goals
    if (threshold := getattr(envs.env.spec, "reward_threshold", None)) is not None:
        return [Goal("return", threshold, mean, "the environment's threshold")]
    if rate is not None:
        return [Goal("success rate", JUDGING.solved_success, rate, "the default target")]
    if (best := _optimal_return(envs)) is None:
        return []
    chance = JUDGING.sure * float(np.std(latest.returns)) / len(latest.returns) ** 0.5
    # An evaluation that found nothing is not excused by chance.
    mark = best - JUDGING.near * abs(best) - min(chance, abs(best) / 2)
    return [Goal("return", mark, mean, f"the default target, from an optimal return of {best:.4g},")]


def _optimal_return(envs: Environments) -> float | None:
    if has_model(envs):
        return float(envs.env.unwrapped.model.optimal_return())
    unwrapped = envs.copies is not None and envs.copies.member_recipe is not None
    if unwrapped and all(all(envs.ask("has_wrapper_attr", name)) for name in ("model", "observation_of")):
        return float(envs.ask("model")[0].optimal_return())
    return None


def _deployed_since(curves: Curves) -> int | None:
    deployed, updates = curves.get("plan/deployed", []), dict(curves.get("plan/count", []))
    if not deployed:
        return None
    now, number = deployed[-1]
    since = now
    for step, earlier in reversed(deployed):
        if earlier != number:
            break
        since = step
    return since if updates.get(now, 0) - updates.get(since, 0) >= JUDGING.repeats else None


def _demonstrates_a_reward(learner: Learner) -> bool:
    """Whether a logged step earned more than any of the agent's own, or is the only one to terminate."""
    steps = learner.store.steps
    logged, rewards, terminated = steps["logged"], steps["reward"], steps["terminated"]
    if not logged.any() or logged.all():
        return False
    ended = terminated[logged].any() and not terminated[~logged].any()
    return bool(ended or rewards[logged].max() > rewards[~logged].max())


def _values(learner: Learner, curves: Curves) -> Values | None:
    """An episode has any number of the rewards that did not end one, up to its length, and one that did."""
    steps, assumed = learner.store.steps, learner.planner.assumptions
    rewards, terminated, starts = steps["reward"], steps["terminated"], curves.get("values/greedy", [])
    if not (starts and len(rewards) and np.ptp(rewards)) or learner.planner.goal_reward is not None:
        return None  # With hindsight, the values also rest on rewards that are not stored.
    horizon, running, final = learner.problem.horizon, rewards[~terminated], rewards[terminated]
    low = horizon * running.min(initial=0.0) + final.min(initial=0.0)
    high = horizon * running.max(initial=0.0) + final.max(initial=0.0)
    if assumed.decay:
        # A reward that falls with time counts at its value for the first step.
        high = max(high, (rewards / np.maximum(1 - assumed.decay * steps["level"], assumed.decay)).max())
    late = [value for step, value in starts if step >= (1 - JUDGING.last_share) * starts[-1][0]]
    if (remedy := _handover(learner)) is None and learner.planner.learners.handed_over:
        remedy = _scaled(learner, "train the network more gently", "learning_rate", 0.5)
    bounds = float(low), float(high)
    clipped = Remedy("keep the values within those bounds", {"return_range": bounds})
    return Values(float(np.median(late)), *bounds, remedy or clipped)


def _handover(learner: Learner) -> Remedy | None:
    """While LSVI leads with a network, its untrained features are the first suspect."""
    config, planner = learner.config, learner.planner
    may_lead = learner.problem.pooled and config.scale is None and not planner.assumptions.exact
    if may_lead and not planner.learners.handed_over:
        return Remedy("let deep Q-learning take over", {"trust": 1})
    return None


def _scaled(learner: Learner, advice: str, name: str, factor: float) -> Remedy:
    """A setting that is 0 goes back to its default."""
    config = learner.config
    if config.scale is not None and name.endswith("bonus_scale"):
        name = "scale"  # The paper's radii all follow it.
    return Remedy(
        advice, {name: float(f"{factor * getattr(config, name):.3g}") or getattr(type(config), name)}
    )
