"""From a plan to actions: exploration, the switch, and the policy that is deployed."""
