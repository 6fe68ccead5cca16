"""Around the learner: the `VOQL` class, its loop, evaluation, logging, run folders and sweeps."""
