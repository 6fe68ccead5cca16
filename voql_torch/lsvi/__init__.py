"""From experience to a plan: when to plan, the trunk's training, and every level's heads."""
