"""Function classes: tables, a user's linear features, and neural trunks."""

from voql_torch.spaces.linear import LinearFeatures

__all__ = ["LinearFeatures"]
