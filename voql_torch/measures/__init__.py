"""Reports that play no part in learning: regret, bonuses, Eluder dimension, animation, summary."""
