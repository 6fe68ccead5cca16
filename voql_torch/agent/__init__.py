"""The learner: encoded rows and action indices in, action indices out. Knows nothing of gymnasium."""
