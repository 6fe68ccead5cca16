"""Reads the checkpoints of earlier releases. No other folder knows their formats."""
