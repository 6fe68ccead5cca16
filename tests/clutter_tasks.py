"""A task with every kind of clutter."""

import gymnasium as gym
import numpy as np


class NoisyMaze(gym.Env):
    """A winding corridor of 16 steps, which pays 1 at its end. Random actions are too slow for it.

    It shows the position through a noisy sensor, 16 numbers of noise, a clock and a drifting number.
    """

    SIDE, LENGTH, INTO_THE_WALL, NOISE = 5, 25, 1, slice(2, 18)
    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (20,)), gym.spaces.Discrete(4)
    max_steps = LENGTH

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.time, self.drift = (0, 0), 0, self.np_random.normal()
        return self._observe(), {}

    def step(self, action):
        x, y = np.add(self.place, [(1, 0), (-1, 0), (0, 1), (0, -1)][action])
        door = self.SIDE - 1 if y % 4 == 1 else 0
        if 0 <= x < self.SIDE and 0 <= y < self.SIDE and (y % 2 == 0 or x == door):
            self.place = x, y
        self.time, self.drift = self.time + 1, self.drift + self.np_random.normal(0, 0.1)
        arrived = self.place == (self.SIDE - 1, self.SIDE - 1)
        return self._observe(), float(arrived), arrived, self.time == self.LENGTH, {}

    def _observe(self):
        sensed = self.np_random.normal(self.place, 0.05)
        return np.float32([*sensed, *self.np_random.normal(size=16), self.time, self.drift])
