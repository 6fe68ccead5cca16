"""The exploration bonus as gymnasium wrappers, for any algorithm."""

from voql_torch.wrappers.environments import ExplorationBonus, VectorExplorationBonus
from voql_torch.wrappers.novelty import Novelty

__all__ = ["ExplorationBonus", "Novelty", "VectorExplorationBonus"]
