"""Trains the trunk by gradient descent: its targets, their weights, and the optimiser."""
