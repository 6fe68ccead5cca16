"""Gymnasium environments with exact models. Importing the package registers them under `voql/`.

>>> import gymnasium, voql_envs
>>> env = gymnasium.make("voql/DeepSea-v0", size=20)
>>> round(env.unwrapped.model.optimal_return(), 6)
0.99
"""

from .combination_lock import CombinationLock
from .deep_sea import DeepSea
from .linear_mdp import LinearMDP
from .lower_bound import LowerBound
from .model import Model
from .model_env import ModelEnv
from .noisy_corridor import NoisyCorridor
from .noisy_field import NoisyField
from .registration import register
from .river_swim import RiverSwim

__all__ = [
    "CombinationLock",
    "DeepSea",
    "LinearMDP",
    "LowerBound",
    "Model",
    "ModelEnv",
    "NoisyCorridor",
    "NoisyField",
    "RiverSwim",
    "register",
]

register()
