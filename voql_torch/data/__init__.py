"""What the agent has seen: the replay buffer, samples of it, and the returns in it."""
