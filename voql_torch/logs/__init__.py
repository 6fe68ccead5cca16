"""TensorBoard logging, and the Eluder dimension of a run's data."""

from voql_torch.logs.measures import eluder_curve

__all__ = ["eluder_curve"]
