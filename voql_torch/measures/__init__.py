"""What is reported of an agent and plays no part in learning: regret, bonuses, Eluder dimension, film."""
