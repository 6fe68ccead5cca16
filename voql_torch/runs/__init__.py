"""Runs as folders on disk: their settings, training them alone or in sweeps, and their results."""
