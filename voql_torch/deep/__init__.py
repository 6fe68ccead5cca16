"""The deep learner: Q-learning with λ-returns on a network, with VOQL's heads on its last layer."""
