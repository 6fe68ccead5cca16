"""Bonus oracles: each estimates the width of the version space. Imports torch only."""

from voql_torch.bonus.elliptical import EllipticalBonus
from voql_torch.bonus.ensemble import EnsembleBonus
from voql_torch.bonus.protocol import BonusOracle
from voql_torch.bonus.sensitivity import FiniteSensitivity, LinearSensitivity, Sensitivity
from voql_torch.bonus.subsampling import SubsamplingBonus

__all__ = [
    "BonusOracle",
    "EllipticalBonus",
    "EnsembleBonus",
    "FiniteSensitivity",
    "LinearSensitivity",
    "Sensitivity",
    "SubsamplingBonus",
]
