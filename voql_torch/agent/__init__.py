"""The agent: what it assumes of the task, which learner leads, exploration, trials, and its policy."""
