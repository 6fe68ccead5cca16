"""Gymnasium environments, most with exact models. Importing the package registers them under `voql/`.

>>> import gymnasium, voql_envs
>>> env = gymnasium.make("voql/DeepSea-v0", size=20)
>>> round(env.unwrapped.model.optimal_return(), 6)
0.99
"""

import gymnasium

from .combination_lock import CombinationLock
from .deep_sea import DeepSea
from .linear_mdp import LinearMDP
from .lower_bound import LowerBound
from .model import Model
from .model_env import ModelEnv
from .noisy import LoudYard, NoisyCorridor, NoisyField
from .random_mdp import RandomMDP
from .river_swim import RiverSwim
from .robots import Arm, Putt

__all__ = [
    "Arm",
    "CombinationLock",
    "DeepSea",
    "LinearMDP",
    "LoudYard",
    "LowerBound",
    "Model",
    "ModelEnv",
    "NoisyCorridor",
    "NoisyField",
    "Putt",
    "RandomMDP",
    "RiverSwim",
    "register",
]

_WITH_MODELS = (
    CombinationLock,
    DeepSea,
    LinearMDP,
    LowerBound,
    NoisyCorridor,
    NoisyField,
    RandomMDP,
    RiverSwim,
)
_TIME_LIMITS: dict[type, int | None] = {Arm: 50, LoudYard: 50, Putt: 1, **dict.fromkeys(_WITH_MODELS)}


def register() -> None:
    """Register the ids that gymnasium does not know yet.

    Those with a model have no `max_episode_steps`: they enforce a horizon that depends on their arguments.
    """
    for kind, limit in _TIME_LIMITS.items():
        if (env_id := f"voql/{kind.__name__}-v0") not in gymnasium.registry:
            gymnasium.register(env_id, f"{__name__}:{kind.__name__}", max_episode_steps=limit)


register()
