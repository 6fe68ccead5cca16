"""VOQL: Variance-weighted Optimistic Q-Learning (Agarwal, Jin and Zhang, arXiv 2212.06069)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from voql_torch.config import Config
    from voql_torch.errors import VOQLError
    from voql_torch.features import LinearFeatures
    from voql_torch.spaces.own_encoders import FrozenEncoder, TrainedEncoder
    from voql_torch.training.callbacks import EpisodeSummary
    from voql_torch.training.evaluation import Evaluator, evaluate
    from voql_torch.training.voql import VOQL

__version__ = "0.3.0"
__all__ = [
    "VOQL",
    "Config",
    "EpisodeSummary",
    "Evaluator",
    "FrozenEncoder",
    "LinearFeatures",
    "TrainedEncoder",
    "VOQLError",
    "evaluate",
]

# Imported on first use, so that `voql_torch.core` loads no gymnasium and `voql --help` no torch.
_HOMES = {
    "VOQL": "training.voql",
    "Config": "config",
    "EpisodeSummary": "training.callbacks",
    "Evaluator": "training.evaluation",
    "FrozenEncoder": "spaces.own_encoders",
    "LinearFeatures": "features",
    "TrainedEncoder": "spaces.own_encoders",
    "VOQLError": "errors",
    "evaluate": "training.evaluation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
