"""Observations as rows of numbers, and actions as indices."""
