"""Which settings can change in the middle of a run."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

from voql_torch.agent.handover import HANDOVER
from voql_torch.checks import check_keys
from voql_torch.config import RETIRED, Config
from voql_torch.errors import VOQLError

CHANGEABLE = frozenset(
    """
    return_range seed_once update_between_episodes buffer_steps memory_limit_gb bonus_scale replay_ratio
    outer_bonus_scale oversampling noise gap_weight min_sigma borrowed_samples switch_threshold
    switch_budget headroom plan_growth depth discount optimistic_prior soft_cap remove_deadline hold
    trial_every repeat_penalty random_actions trunk_steps learning_rate trace averaging action_scale
    episodes delta epsilon lam value_bound log_class_size log_bonus_class_size always_remember
    """.split()  # noqa: SIM905
).union(RETIRED)
"""Each is read afresh at every update or step, and nothing that is saved depends on it."""

_REASONS = {
    "the saved steps hold its actions and goals": ("action_bins", "hindsight_goals"),
    "the saved model was built with it": (
        "function_class",
        "pool_levels",
        "heads",
        "history",
        "trunk_features",
        "fourier_features",
        "bandwidth",
    ),
    "the saved uncertainty was measured with it": ("bonus", "ensemble_members", "ensemble_hidden"),
    "the saved variances were found with it": ("weights", "second_moment"),
}


def changed_config(config: Config, settings: Any, horizon: int, pooled: bool) -> Config:
    """`config` with these settings. One that has its old value is no change, and is never refused.

    Args:
        horizon: the agent's, whether it was set or found.
        pooled: whether its levels share their data.
    """
    if not isinstance(settings, Mapping):
        raise VOQLError(f"settings must be a dict such as {{'bonus_scale': 1.0}}, not {settings!r}")
    if "seed" in settings:
        raise VOQLError(refusal("seed", "it has decided every random draw so far"))
    check_keys(settings, [field.name for field in fields(Config)])
    new = Config.from_dict(asdict(config) | dict(settings))
    for name in differences(config, new):
        if (reason := _obstacle(name, config, new, horizon, pooled)) is not None:
            raise VOQLError(refusal(name, reason))
    return new


def differences(old: Config, new: Config) -> dict[str, tuple[Any, Any]]:
    """Each setting that differs, with both its values."""
    after = asdict(new)
    return {name: (value, after[name]) for name, value in asdict(old).items() if value != after[name]}


def refusal(name: str, reason: str) -> str:
    return (
        f"{name} cannot change like that in the middle of a run, since {reason}: leave it, or start a new run"
    )


def _obstacle(name: str, old: Config, new: Config, horizon: int, pooled: bool) -> str | None:
    if name in CHANGEABLE:
        return None
    if name == "horizon":
        if new.horizon is None or new.horizon < horizon:
            return f"the saved episodes last up to {horizon:,} steps, so it can only be raised"
        return None if pooled or new.horizon == horizon else "each level has data of its own"
    if name == "trust":
        if not pooled or old.scale is not None:
            return "this agent's settings allow only LSVI"
        handed_over = new.trust is not None and new.trust >= HANDOVER.trust
        return (
            None
            if handed_over
            else f"the deep learner cannot hand back to LSVI, so it takes only {HANDOVER.trust} to 1"
        )
    if name == "scale":
        return (
            "it chooses between the paper's radii and the default's"
            if None in (old.scale, new.scale)
            else None
        )
    return next((why for why, names in _REASONS.items() if name in names), "the saved agent depends on it")
