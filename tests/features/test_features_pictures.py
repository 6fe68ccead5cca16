"""The picture encoder finds where things are, and so learns from few pictures."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch.nn.functional import adaptive_avg_pool2d

from voql_torch import VOQL, Config, evaluate
from voql_torch.features.architecture import ARCHITECTURE
from voql_torch.features.pictures import Background, PictureEncoder, keypoints
from voql_torch.features.sketch import flatten

SIDE, MARK = 32, 4


class LeftOf(gym.Env):
    """One step, which pays for saying whether the first of two marks lies left of the second.

    They are shown on a patterned floor, through a noisy sensor.
    """

    action_space, max_steps = spaces.Discrete(2), 1

    def __init__(self, kind):
        self.kind = kind
        shape = {"colour": (SIDE, SIDE, 3), "frames": (2, SIDE, SIDE)}.get(kind, (SIDE, SIDE))
        self.floor = np.random.default_rng(0).integers(90, 160, shape)
        self.observation_space = picture = spaces.Box(0, 255, shape, np.uint8)
        if kind == "beside a number":
            self.observation_space = spaces.Dict(picture=picture, second=spaces.Box(0, SIDE, (1,)))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        places = np.zeros((2, 2), int)
        while abs(places[0, 1] - places[1, 1]) < MARK:
            places = self.np_random.integers(SIDE - MARK + 1, size=(2, 2))
        self.answer, picture = places[0, 1] < places[1, 1], self.floor.copy()
        first, second = (np.s_[top : top + MARK, left : left + MARK] for top, left in places)
        if self.kind == "colour":
            picture[first], picture[second] = (230, 200, 20), (20, 200, 230)
        elif self.kind == "frames":
            picture[0][first] = picture[1][second] = 230
        else:
            picture[first] = 230
        if self.kind == "grey":
            picture[second] = 20
        self.seen = (picture + self.np_random.integers(-15, 16, picture.shape)).astype(np.uint8)
        if self.kind == "beside a number":
            self.seen = {"picture": self.seen, "second": np.float32(places[1, 1:])}
        return self.seen, {}

    def step(self, action):
        return self.seen, float(action == self.answer), True, False, {}


@pytest.mark.parametrize("kind", ["colour", "grey", "frames", "beside a number"])
def test_a_hundred_pictures_teach_where_things_are(kind):
    agent, env = VOQL(LeftOf(kind), Config(plan_growth=100), seed=0), LeftOf(kind)
    for seed in range(100):
        seen, action = env.reset(seed=1000 + seed)[0], seed % 2
        agent.add_episode([seen, seen], [action], [env.step(action)[1]], True)
    assert evaluate(agent.learn_offline(80), env, episodes=100).mean >= 0.9


def test_a_keypoint_is_the_centre_of_the_squared_positive_part():
    maps = torch.tensor([[[0.0, -5.0, 1.0, 2.0], [-1.0, -1.0, 0.0, -1.0]]])
    places = torch.tensor([[-1.0, -1.0], [-1.0, 1.0], [1.0, -1.0], [1.0, 1.0]])
    torch.testing.assert_close(keypoints(maps, places), torch.tensor([[[5 / 6, 3 / 6], [0, 0]]]))


def test_the_background_is_taken_off_whatever_the_brightness():
    marks = torch.eye(16).view(16, 1, 4, 4)
    for floor, contrast in ((0, 2), (100, 150)):
        pictures, background = (floor + contrast * marks).byte(), Background((1, 4, 4))
        background.fit(pictures.flatten(1))
        torch.testing.assert_close(background(pictures), (16 * marks - 1) / 15**0.5)


def test_a_picture_that_never_changes_is_blank():
    pictures, background = torch.full((3, 1, 4, 4), 7.0), Background((1, 4, 4))
    background.fit(pictures.flatten(1))
    assert not background(pictures).any() and pictures.eq(7).all()


@pytest.mark.parametrize("shape", [(1, 4, 4), (3, 5, 64), (12, 27, 30), (40, 16, 16), (3, 56, 60)])
def test_the_middle_and_the_corners_of_any_picture_are_read(shape):
    encoder = PictureEncoder(shape, 8, ARCHITECTURE, torch.Generator().manual_seed(0))
    pictures = torch.zeros(4, *shape)
    pictures[1, :, 0, 0] = pictures[2, :, -1, -1] = pictures[3, :, shape[1] // 2, shape[2] // 2] = 50
    assert len(encoder(pictures, torch.zeros(4, 8)).unique(dim=0)) == 4


@pytest.mark.parametrize("sides", [(64, 64), (56, 37), (9, 40)])
def test_a_thumbnail_is_torchs_adaptive_average(sides):
    pictures = torch.rand(2, 3, *sides, generator=torch.Generator().manual_seed(0))
    expected = adaptive_avg_pool2d(pictures, [min(side, 16) for side in sides]).flatten(1)
    torch.testing.assert_close(flatten(torch.zeros(2, 0), [pictures], 16), expected)
