"""Learning curves across runs, as a table and as a figure."""
