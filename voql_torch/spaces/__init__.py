"""Adapters from gymnasium's spaces and environments to rows, action indices and a horizon."""
