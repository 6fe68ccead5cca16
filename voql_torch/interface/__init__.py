"""What the two learners share: the data that an update is given, the Q-function it returns, the oracles."""
