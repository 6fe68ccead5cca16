"""Gymnasium environments, most with exact models. Importing the package registers them under `voql/`.

>>> import gymnasium, voql_envs
>>> env = gymnasium.make("voql/DeepSea-v0", size=20)
>>> round(env.unwrapped.model.optimal_return(), 6)
0.99
"""

import gymnasium

from .camera import CameraReach
from .clutter import AddClock, AddNoise, SensorNoise
from .combination_lock import CombinationLock
from .deep_sea import DeepSea
from .job_shop import JobShop, RandomJobShop
from .knapsack import Knapsack
from .linear_mdp import LinearMDP
from .lower_bound import LowerBound
from .model import Model
from .model_env import ModelEnv
from .noisy import LoudYard, NoisyCorridor, NoisyField
from .random_mdp import RandomMDP
from .river_swim import RiverSwim
from .robots import Arm, Putt
from .sliding_puzzle import SlidingPuzzle
from .tour import Tour

__all__ = [
    "AddClock",
    "AddNoise",
    "Arm",
    "CameraReach",
    "CombinationLock",
    "DeepSea",
    "JobShop",
    "Knapsack",
    "LinearMDP",
    "LoudYard",
    "LowerBound",
    "Model",
    "ModelEnv",
    "NoisyCorridor",
    "NoisyField",
    "Putt",
    "RandomJobShop",
    "RandomMDP",
    "RiverSwim",
    "SensorNoise",
    "SlidingPuzzle",
    "Tour",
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
_END_SCORED = (JobShop, Knapsack, RandomJobShop, Tour)
_TIME_LIMITS: dict[type, int | None] = {
    Arm: 50,
    CameraReach: 40,
    LoudYard: 50,
    Putt: 1,
    SlidingPuzzle: 30,
    **dict.fromkeys(_WITH_MODELS + _END_SCORED),
}


def register() -> None:
    """Register the ids that gymnasium does not know yet.

    Those with a model or a score at the end have no `max_episode_steps`: their arguments set the horizon.
    """
    for kind, limit in _TIME_LIMITS.items():
        if (env_id := f"voql/{kind.__name__}-v0") not in gymnasium.registry:
            gymnasium.register(env_id, f"{__name__}:{kind.__name__}", max_episode_steps=limit)


register()
