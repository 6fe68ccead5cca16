"""Tasks with goals, and a way to see the steps that hindsight makes of them."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from voql_torch import Config
from voql_torch.data.goals import Hindsight
from voql_torch.data.replay import Replay


def idle(**settings):
    """Hardly trains, for tests of what would be trained on."""
    return Config(trunk_steps=1, plan_growth=2, **settings)


def miss(achieved, desired, radius=0.25):
    return np.where(np.linalg.norm(achieved - desired, axis=-1) <= radius, 0.0, -1.0)


def near(achieved, desired):
    return -np.linalg.norm(achieved - desired, axis=-1)


class Puck(gym.Env):
    """Slides on a table. `pay(goal_reward, step)` gives the reward, from a namespace of what happened.

    Args:
        ends: whether reaching the goal terminates.
        walls: whether the table's edge does.
    """

    max_steps = 12
    action_space = spaces.Box(-1, 1, (2,))
    observation_space = spaces.Dict(achieved_goal=action_space, desired_goal=action_space)

    def __init__(self, pay=lambda reward, step: reward, function=miss, ends=False, walls=False):
        self.pay, self.function, self.ends, self.walls = pay, function, ends, walls

    def compute_reward(self, achieved, desired, info):
        return self.function(achieved, desired)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.place, self.goal = 0, self.anywhere(), self.anywhere()
        return self.observe(), {}

    def step(self, action):
        before, self.time = self.place, self.time + 1
        self.place = np.clip(before + 0.25 * action, -1, 1).astype(np.float32)
        step = SimpleNamespace(
            action=action,
            place=self.place,
            goal=self.goal,
            distance=-near(self.place, self.goal),
            progress=near(self.place, self.goal) - near(before, self.goal),
            crashed=bool(self.walls and np.abs(self.place).max() == 1),
            rng=self.np_random,
        )
        reward = self.pay(float(self.function(self.place, self.goal)), step)
        terminated = step.crashed or bool(self.ends and step.distance <= 0.25)
        self.after_paying(step)
        return self.observe(), float(reward), terminated, self.time >= self.max_steps, {}

    def after_paying(self, step):
        pass

    def anywhere(self):
        return self.np_random.uniform(-0.7, 0.7, 2).astype(np.float32)

    def observe(self):
        return {"achieved_goal": self.place.copy(), "desired_goal": self.goal.copy()}


def effort(action):
    return 0.1 * np.square(action).sum(-1)


def play_at_random(agent, env, episodes, first_seed=0):
    """Adds logged episodes, so that a test's data does not depend on how the agent explores."""
    for seed in range(first_seed, first_seed + episodes):
        env.action_space.seed(seed)
        observations, actions, rewards, infos, over = [env.reset(seed=seed)[0]], [], [], [], False
        while not over:
            actions.append(env.action_space.sample())
            observation, reward, terminated, truncated, info = env.step(actions[-1])
            observations.append(observation)
            rewards.append(reward)
            infos.append(info)
            over = terminated or truncated
        agent.add_episode(observations, actions, rewards, terminated, infos=infos)
    return agent


def has_hindsight(agent):
    return agent.learner.planner.goal_reward is not None


def relabelled(agent, count=40):
    """The steps of a sample that got another goal. Goals are parts of rows."""
    learner, rng = agent.learner, np.random.default_rng(0)
    replay = Replay(learner.store, len(learner.store.steps))
    hindsight = Hindsight(replay, learner.problem.layout, learner.planner.goal_reward)
    rows = replay.sequences(count, 1, replay.priorities(), rng)[0]
    changed, goals, rewards, terminated = hindsight.relabel(rows, np.zeros(count, bool), rng)
    rows = rows.ravel()[changed]
    assert len(rows) > count
    return SimpleNamespace(
        achieved=hindsight.achieved[replay.next_observation[rows]],
        desired=goals,
        reward=rewards[changed],
        terminated=terminated[changed],
        action=replay.action[rows],
        paid=replay.reward[rows],
        real_goal=learner.store.observations["row"][replay.observation[rows]][
            :, list(learner.problem.layout.desired_goal)
        ],
    )
