"""An optimisation task of your own: share jobs among machines so that the last one finishes early."""

import gymnasium as gym
import numpy as np

from voql_torch import VOQL, evaluate

DURATIONS = np.array([9, 8, 7, 7, 6, 5, 5, 4, 3, 3, 2, 1])
MACHINES, MOST_JOBS = 3, 5


class Balance(gym.Env):
    """Each step gives the next job to a machine. The best makespan is 20."""

    action_space = gym.spaces.Discrete(MACHINES)
    observation_space = gym.spaces.Box(0, DURATIONS.sum(), (2 * MACHINES + 1,), np.float32)
    max_steps = len(DURATIONS)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.loads, self.jobs = np.zeros(MACHINES), np.zeros(MACHINES, int)
        return self.observe(), {}

    def step(self, action):
        self.loads[action] += DURATIONS[self.jobs.sum()]
        self.jobs[action] += 1
        done = bool(self.jobs.sum() == len(DURATIONS))
        return self.observe(), -self.loads.max() if done else 0.0, done, False, {}

    def action_masks(self):
        return self.jobs < MOST_JOBS

    def observe(self):
        next_duration = np.append(DURATIONS, 0)[self.jobs.sum()]
        return np.float32([*self.loads - self.loads.min(), *self.jobs, next_duration])


agent = VOQL(Balance(), seed=0).learn(1500)
result = evaluate(agent, Balance(), episodes=1)
print(f"makespan: {-result.mean:.0f}")
