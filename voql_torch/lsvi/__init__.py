"""Least-squares value iteration (LSVI): on a table, on linear features, or on a network's features."""
