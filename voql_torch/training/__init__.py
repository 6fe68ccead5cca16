"""The `VOQL` class and what it runs: the loop, prediction, evaluation, saving and the log's records."""
