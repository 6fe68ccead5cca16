"""Encodes each observation as a row, which is a flat array of numbers, and each action as an index."""
