"""Gymnasium environments with exact models. Importing the package registers them under `voql/`.

>>> import gymnasium, voql_envs
>>> env = gymnasium.make("voql/DeepSea-v0", size=20)
>>> round(env.unwrapped.model.optimal_return(), 6)
0.99
"""

from voql_envs.combination_lock import CombinationLock
from voql_envs.deep_sea import DeepSea
from voql_envs.linear_mdp import LinearMDP
from voql_envs.lower_bound import LowerBound
from voql_envs.model import Model
from voql_envs.model_env import ModelEnv
from voql_envs.noisy_corridor import NoisyCorridor
from voql_envs.registration import register
from voql_envs.river_swim import RiverSwim

__all__ = [
    "CombinationLock",
    "DeepSea",
    "LinearMDP",
    "LowerBound",
    "Model",
    "ModelEnv",
    "NoisyCorridor",
    "RiverSwim",
    "register",
]

register()
