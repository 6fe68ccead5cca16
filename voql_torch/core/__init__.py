"""The paper's mathematics: tensors in, tensors out. Imports torch only."""

from voql_torch.core.constants import PaperConstants
from voql_torch.core.eluder import eluder_dimension
from voql_torch.core.heads import Head, Heads
from voql_torch.core.regression import weighted_least_squares
from voql_torch.core.switching import should_switch
from voql_torch.core.variance import paper_sigma_bar, paper_variance, sigma_bar

__all__ = [
    "Head",
    "Heads",
    "PaperConstants",
    "eluder_dimension",
    "paper_sigma_bar",
    "paper_variance",
    "should_switch",
    "sigma_bar",
    "weighted_least_squares",
]
