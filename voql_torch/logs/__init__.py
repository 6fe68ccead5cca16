"""Writes the plain records of a run for TensorBoard, and reads them back."""

from voql_torch.logs.records import eluder_curve

__all__ = ["eluder_curve"]
