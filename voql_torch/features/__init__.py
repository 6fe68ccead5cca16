"""Function classes: tables, a user's linear features, and neural trunks. Imports torch only."""

from voql_torch.features.linear import LinearFeatures

__all__ = ["LinearFeatures"]
