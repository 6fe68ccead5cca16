"""VOQL's heads, loss and switch, for a training loop of your own. It needs only torch."""

from voql_torch.nn.bonuses import Bonuses, Values
from voql_torch.nn.heads import Output, VOQLHeads
from voql_torch.nn.loss import Transitions, voql_loss
from voql_torch.nn.switch import SteeredThreshold, Switch
from voql_torch.nn.weighting import Variance

__all__ = [
    "Bonuses",
    "Output",
    "SteeredThreshold",
    "Switch",
    "Transitions",
    "VOQLHeads",
    "Values",
    "Variance",
    "voql_loss",
]
