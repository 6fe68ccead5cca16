"""What a run writes, read back with TensorBoard's own reader."""

import io
import os
import random
import re
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

from voql_torch import VOQL, Config, Evaluator, LinearFeatures, VOQLError
from voql_torch.deep import q_function
from voql_torch.logs import eluder_curve, summaries
from voql_torch.logs.events import event_files, read_scalars

DOCS = Path(__file__).parents[2] / "docs" / "tensorboard.md"
SMALL = Config(horizon=30, fourier_features=16, trunk_features=8, trunk_steps=2)


class Plane(gym.Env):
    """A walk on an unbounded plane, which uses every global generator and prints."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))
    action_space = gym.spaces.Discrete(2)

    def __init__(self, render_mode=None, broken=False):
        self.render_mode, self.broken, self.steps = render_mode, broken, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = np.zeros(2, np.float32)
        return self.place.copy(), {}

    def step(self, action):
        self.steps += 1
        self.place[action] += self.np_random.random()
        return self.place.copy(), float(action), False, False, {}

    def render(self):
        print(random.random(), np.random.random(), torch.rand(1))
        if self.broken:
            raise RuntimeError("no display")
        return np.full((8, 8, 3), int(self.place.sum() * 20), np.uint8)


gym.register("LogsPlane-v0", Plane, max_episode_steps=10)


def read(folder):
    return EventAccumulator(
        str(folder),
        dict.fromkeys(("scalars", "images", "histograms", "tensors"), 0),
        purge_orphaned_data=False,
    ).Reload()


def curve(events, tag):
    return [(event.step, event.value) for event in events.Scalars(tag)]


def all_tags(events):
    return {tag for kind in ("scalars", "images", "histograms", "tensors") for tag in events.Tags()[kind]}


def assert_no_doubled_steps(events):
    for kind, points in (
        ("scalars", events.Scalars),
        ("images", events.Images),
        ("histograms", events.Histograms),
    ):
        for tag in events.Tags()[kind]:
            assert (np.diff([point.step for point in points(tag)]) > 0).all(), tag


def river(folder, seed=0):
    return VOQL("voql/RiverSwim-v0", Config(switch_threshold=0.0), seed=seed, tensorboard_log=folder)


@pytest.fixture(scope="module")
def table_run(tmp_path_factory):
    agent, seen = river(tmp_path_factory.mktemp("table")), []
    evaluator = Evaluator("voql/RiverSwim-v0", every=1000, episodes=2)
    agent.learn(2500, callback=[evaluator, lambda _, episode: seen.append((episode, episode.regret))])
    agent.logger.snapshot()
    return agent, read(agent.logger.folder), seen, evaluator


@pytest.fixture(scope="module")
def neural_run(tmp_path_factory):
    agent = VOQL("MountainCar-v0", SMALL, seed=0, tensorboard_log=tmp_path_factory.mktemp("neural")).learn(
        200
    )
    agent.logger.snapshot()
    return agent, read(agent.logger.folder)


def test_scalars_are_those_of_the_episodes(table_run):
    agent, events, seen, evaluator = table_run
    steps, returns = [e.steps for e, _ in seen], [e.total_reward for e, _ in seen]
    assert len(seen) > 100
    np.testing.assert_allclose(curve(events, "rollout/ep_return"), np.c_[steps, returns], rtol=1e-6)
    regret = np.cumsum([regret for _, regret in seen])
    np.testing.assert_allclose(curve(events, "regret/cumulative"), np.c_[steps, regret], rtol=1e-6)
    for step, mean in curve(events, "rollout/ep_rew_mean"):
        assert mean == pytest.approx(np.mean(returns[: steps.index(step) + 1][-100:]))
    assert step == agent.num_timesteps
    switched = [(e.steps, e.switch_level) for e, _ in seen if e.switch_level is not None]
    assert curve(events, "switch/level") == switched
    assert curve(events, "switch/share")[-1][1] == pytest.approx(len(switched) / len(seen))
    evaluations = [(step, result.mean) for step, result in evaluator.history]
    np.testing.assert_allclose(curve(events, "eval/mean_reward"), evaluations, rtol=1e-6)
    step, dimension = curve(events, "eluder/dimension")[-1]
    assert (step, dimension) == (len(eluder_curve(agent)), pytest.approx(eluder_curve(agent)[-1]))
    assert read_scalars(agent.logger.folder) == {tag: curve(events, tag) for tag in events.Tags()["scalars"]}
    assert_no_doubled_steps(events)


def test_the_band_is_in_order_and_the_layout_names_real_tags(table_run):
    events = table_run[1]
    (encoded,) = events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val
    charts = [chart for category in Layout.FromString(encoded).category for chart in category.chart]
    bands = [series for chart in charts for series in chart.margin.series]
    assert {band.value for band in bands} == {"values/optimistic", "values/achieved"}
    for band in bands:
        assert (np.array(curve(events, band.lower)) <= np.array(curve(events, band.upper))).all()
    for pattern in (pattern for chart in charts for pattern in chart.multiline.tag):
        assert any(re.match(pattern, tag) for tag in events.Tags()["scalars"])


def test_the_docs_list_exactly_the_tags_that_are_logged(table_run, neural_run):
    logged = (all_tags(table_run[1]) | all_tags(neural_run[1])) - {"custom_scalars__config__"}
    # These two tasks report no success, and their settings do not change.
    logged |= {"rollout/ep_success", "rollout/success_rate", "eval/success_rate", "run/changes"}
    rows = re.findall(r"^\| (`\w+/.*?) \|", DOCS.read_text(encoding="utf-8"), re.MULTILINE)
    assert {tag for row in rows for tag in re.findall("`(.*?)`", row)} == logged - {SESSION_START_INFO_TAG}


def test_pictures_and_histograms_decode(neural_run):
    agent, events = neural_run
    for tag in ("by_level/bonus", "by_level/variance", "by_level/switch", "maps/coverage", "maps/value"):
        event = events.Images(tag)[-1]
        picture = Image.open(io.BytesIO(event.encoded_image_string))
        assert (picture.format, picture.size) == ("PNG", (event.width, event.height))
    film = Image.open(io.BytesIO(events.Images("policy/animation")[-1].encoded_image_string))
    assert film.format == "GIF" and film.n_frames > 5
    weights, sigma = (
        events.Histograms("histograms/log10_weight")[-1].histogram_value,
        agent.learner.planner.q.sigma,
    )
    assert sum(weights.bucket) == len(sigma)
    assert weights.sum == pytest.approx(-2 * np.log10(sigma).sum())


def test_an_untrained_agent_logs_its_settings_in_one_folder(tmp_path):
    agent = VOQL("voql/RiverSwim-v0", Config.paper(), seed=3, tensorboard_log=tmp_path)
    agent.logger.flush()
    agent.logger.snapshot()
    events = read(tmp_path)
    content = events.SummaryMetadata(SESSION_START_INFO_TAG).plugin_data.content
    hparams = parse_session_start_info_plugin_data(content).hparams
    assert hparams["seed"].number_value == 3
    assert (hparams["return_range"].string_value, hparams["switch_budget"].string_value) == (
        "(0.0, 1.0)",
        "inf",
    )
    assert b'weights = "arrival"' in events.Tensors("run/config")[0].tensor_proto.string_val[0]
    assert not events.Tags()["scalars"] and list(tmp_path.iterdir()) == event_files(tmp_path)


def test_text_is_literal():
    (text,) = summaries.literal_text("t", "*a* <b>\n```\n# c_d_").tensor.string_val
    assert markdown_to_safe_html(text) == "<pre><code>*a* &lt;b&gt;\n```\n# c_d_\n</code></pre>"


def test_logging_changes_nothing(tmp_path, capsys, monkeypatch):
    def global_state():
        numpy = np.random.get_state()
        generators = random.getstate(), numpy[1].tolist(), numpy[2], torch.get_rng_state().tolist()
        return generators, dict(os.environ), threading.active_count()

    monkeypatch.delenv("SDL_VIDEODRIVER")
    VOQL("LogsPlane-v0", SMALL, seed=0).learn(200).save(tmp_path / "plain")
    before, agent = global_state(), VOQL("LogsPlane-v0", SMALL, seed=0, tensorboard_log=tmp_path / "log")
    agent.learn(200, callback=lambda agent, episode: None if episode.index % 4 else agent.logger.snapshot())
    agent.save(tmp_path / "logged")
    assert (tmp_path / "plain").read_bytes() == (tmp_path / "logged").read_bytes()
    assert global_state() == before and not capsys.readouterr().out
    assert agent.env.unwrapped.steps == agent.num_timesteps
    assert {"policy/animation", "maps/value"} <= all_tags(read(tmp_path / "log"))


@pytest.mark.parametrize(
    "make",
    [lambda: gym.make("LogsPlane-v0", broken=True), lambda: gym.Wrapper(gym.make("LogsPlane-v0")), Plane],
    ids=["broken", "wrapped", "unregistered"],
)
def test_an_environment_that_cannot_be_filmed_is_skipped(make, tmp_path, recwarn):
    VOQL(make(), SMALL, seed=0, tensorboard_log=tmp_path).learn(60).logger.snapshot()
    tags = all_tags(read(tmp_path))
    assert "maps/coverage" in tags and "policy/animation" not in tags and not recwarn


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize(
    "config",
    [Config.paper(), Config.lsvi_ucb(), Config.f_lsvi(), Config(bonus="ensemble"), Config(bonus_scale=0)],
    ids=["paper", "lsvi_ucb", "f_lsvi", "ensemble", "no_bonus"],
)
def test_every_preset_logs_finite_numbers_and_pictures(config, linear, tmp_path):
    features = LinearFeatures(lambda x, a: [0.5, x / 10, a / 2]) if linear else None
    env = gym.make("voql/RiverSwim-v0", horizon=6)
    VOQL(env, config, seed=0, features=features, tensorboard_log=tmp_path).learn(30)
    tags = all_tags(read(tmp_path))
    assert {"regret/episode", "eluder/dimension", "by_level/variance", "histograms/log10_weight"} <= tags
    assert all(np.isfinite(points).all() for points in read_scalars(tmp_path).values())


@pytest.mark.filterwarnings("ignore:the replay buffer is full")
@pytest.mark.parametrize("data", ["held", "sampled", "forgotten"])
def test_a_plan_on_part_of_the_steps_is_logged_at_the_runs_own_steps(data, tmp_path, monkeypatch):
    settings = {"held": {"hold": 2, "discount": 0.9}, "forgotten": {"buffer_steps": 64}}.get(data, {})
    if data == "sampled":
        monkeypatch.setattr(q_function, "LOGGED_DECISIONS", 32)
    config = Config.from_dict(SMALL.to_dict() | {"trust": 1.0, "hold": 1} | settings)
    agent = VOQL("LogsPlane-v0", config, seed=0, tensorboard_log=tmp_path).learn(200)
    agent.logger.snapshot()
    found, learner, dimensions = read_scalars(tmp_path), agent.learner, eluder_curve(agent)
    assert [step for step, _ in found["rollout/ep_return"]] == list(range(10, 201, 10))
    expected = {"trust": 1, "hold": config.hold, "buffer_steps": len(learner.store.steps)}
    expected["discount"] = config.discount or learner.planner.assumptions.discount
    expected["shortfall"] = learner.steering.share
    assert {name: found[f"plan/{name}"][-1][1] for name in expected} == pytest.approx(expected)

    planned = learner.planner.steps_fitted + learner.tally.forgotten
    assert found["eluder/dimension"][-1] == (planned, pytest.approx(dimensions[-1]))
    assert len(dimensions) == planned // 2 if data == "held" else len(dimensions) <= 64
    late = [step for step, _ in found["eluder/dimension"] if step > 100]
    assert len(late) > 10 if data == "held" else len(late) <= 2


def test_a_vector_in_the_users_loop_logs_each_episode_at_its_own_step(tmp_path):
    envs = gym.make_vec("voql/RiverSwim-v0", 3, "sync", horizon=5)
    agent = VOQL(envs, seed=0, tensorboard_log=tmp_path)
    agent.add_episode([0, 0], [0], [0.0], terminated=False)
    observation, info = envs.reset(seed=0)
    for _ in range(11):
        observation, reward, terminated, truncated, info = envs.step(agent.act(observation, info))
        agent.observe(reward, observation, terminated, truncated, info)
    agent.close()
    assert curve(read(tmp_path), "rollout/ep_length") == [(step, 5) for step in (13, 14, 15, 28, 29, 30)]


def test_resuming_after_a_kill_continues_one_curve(tmp_path):
    whole, folder = river(tmp_path / "whole").learn(400).learn(400), tmp_path / "broken"
    agent = river(folder).learn(400)
    agent.save(tmp_path / "checkpoint")
    agent.learn(600)
    (path,) = event_files(folder)
    path.write_bytes(killed := path.read_bytes()[:-5])

    resumed = VOQL.load(tmp_path / "checkpoint", tensorboard_log=folder)
    resumed.save(tmp_path / "again")
    assert path.read_bytes() == killed, "loading and saving leave the log alone"
    resumed.learn(400)
    events, expected = read(folder), read(whole.logger.folder)
    assert_no_doubled_steps(events)
    for tag in expected.Tags()["scalars"]:
        if tag.startswith(("rollout/", "regret/", "values/", "switch/")):
            np.testing.assert_allclose(curve(events, tag), curve(expected, tag), rtol=1e-5, err_msg=tag)
    assert len(events.Tensors("run/config")) == 1
    assert (folder / "discarded.1").read_bytes() in killed


def test_a_checkpoint_of_step_0_resumes_in_place(tmp_path):
    agent = river(tmp_path)
    agent.save(tmp_path / "checkpoint")
    agent.learn(100)
    resumed = VOQL.load(tmp_path / "checkpoint", tensorboard_log=tmp_path).learn(40)
    assert resumed.logger.folder == tmp_path
    assert curve(read(tmp_path), "rollout/ep_return")[-1][0] == resumed.num_timesteps


@pytest.mark.parametrize("seed", [0, 1])
def test_a_new_agent_leaves_the_old_run_alone_and_both_resume(seed, tmp_path):
    folder = tmp_path / "log"
    river(folder).learn(300).save(tmp_path / "first")
    old = {path: path.read_bytes() for path in event_files(folder)}
    with pytest.warns(UserWarning, match="another run.*run-2"):
        second = VOQL("voql/RiverSwim-v0", Config(switch_threshold=0.0), seed=seed, tensorboard_log=folder)
    second.learn(100).save(tmp_path / "second")
    assert VOQL.load(tmp_path / "second", tensorboard_log=folder).learn(40).logger.folder == folder / "run-2"
    assert {path: path.read_bytes() for path in event_files(folder)} == old
    assert VOQL.load(tmp_path / "first", tensorboard_log=folder).logger.folder == folder


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(VOQLError, match="tensorboard_log must be a folder"):
        river(tmp_path / "file")


def test_training_outlives_a_log_that_cannot_be_written(tmp_path):
    agent = river(tmp_path / "log")
    (tmp_path / "log").rename(tmp_path / "moved")
    with pytest.warns(UserWarning, match="logging stops") as caught:
        agent.learn(100)
    assert len(caught) == 1 and agent.num_timesteps >= 100
