"""The environments' gymnasium ids."""

import gymnasium

ENTRY_POINTS = {
    "voql/CombinationLock-v0": "voql_envs.combination_lock:CombinationLock",
    "voql/DeepSea-v0": "voql_envs.deep_sea:DeepSea",
    "voql/LinearMDP-v0": "voql_envs.linear_mdp:LinearMDP",
    "voql/LowerBound-v0": "voql_envs.lower_bound:LowerBound",
    "voql/NoisyCorridor-v0": "voql_envs.noisy_corridor:NoisyCorridor",
    "voql/NoisyField-v0": "voql_envs.noisy_field:NoisyField",
    "voql/RiverSwim-v0": "voql_envs.river_swim:RiverSwim",
}


def register() -> None:
    """Register the ids that gymnasium does not know yet.

    None has `max_episode_steps`: the horizon depends on the arguments, and each environment enforces its own.
    """
    for env_id, entry_point in ENTRY_POINTS.items():
        if env_id not in gymnasium.registry:
            gymnasium.register(env_id, entry_point)
