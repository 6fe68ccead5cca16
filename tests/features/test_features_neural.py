import math
from dataclasses import replace

import pytest
import torch
from torch import nn

from voql_torch import VOQL, Config
from voql_torch.data.returns import ValueRange
from voql_torch.deep.model import Model
from voql_torch.deep.optimiser import Optimiser
from voql_torch.deep.update import Examples, losses
from voql_torch.features.inputs import Inputs
from voql_torch.features.neural import NeuralFeatures
from voql_torch.nn import Output
from voql_torch.spaces.components import Components
from voql_torch.spaces.layout import GRID_CODES, Grid, Layout


def numbers(count):
    return Layout(low=(-math.inf,) * count, high=(math.inf,) * count)


def network(layout, fourier=64, own=None):
    return NeuralFeatures(layout, Components((2,)), fourier, 8, own, torch.Generator().manual_seed(0))


def fit(inputs, rows):
    inputs.notice(rows)
    inputs.fit(rows)


def fitted(features, rows):
    fit(features.inputs, rows)
    features.sketch.fit(features.inputs(rows))
    features.fourier.fit(features.sketch(features.inputs(rows)), 1.0)
    return features


def train(features, rows, targets, steps, learning_rate):
    """Every output of action 0 learns `targets`, (n, 1)."""
    size = len(rows)
    action, weights = torch.zeros(size).long(), torch.ones(size, 3)
    basis = features.action_values.basis(action)
    examples = Examples(features.inputs(rows), None, action[:, None], basis, targets * weights, weights, None)
    model = Model(features, Optimiser(features), ValueRange(1, 0, 1))
    with model.training():
        for _ in range(steps):
            model.optimiser.step(sum(losses(model, examples).values()), learning_rate)


def test_packed_pictures_stay_bytes_until_they_are_taken():
    inputs = Inputs(Layout(pictures=((3, 4, 4),)), compact=False)
    rows = torch.randint(256, (5, 48), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
    packed = inputs(rows, packed=True)
    assert packed.images[0].dtype == torch.uint8
    assert torch.equal(packed.take(slice(1, 3)).images[0], rows[1:3].view(2, 3, 4, 4) / 255)
    assert torch.equal(packed.take(slice(None)).images[0], inputs(rows).images[0])


def test_numbers_are_scaled_by_the_data_and_only_changing_columns_are_kept():
    inputs = Inputs(Layout(categories=(3, 3), low=(-math.inf, 0.0), high=(math.inf, 1.0)), compact=True)
    rows = torch.tensor([[0, 1, 100, 0.5], [2, 1, 300, 0.5]])
    fit(inputs, rows)
    third = 3**-0.5
    torch.testing.assert_close(inputs(rows)[0], torch.tensor([[-third, 1, 0], [third, 0, 1]]))
    # Columns that change later come after those, which keep their places.
    fit(inputs, torch.cat([rows, torch.tensor([[0, 1, 200, 1.5]])]))
    half, spike = 2**-0.5, -1 / 3 / (2 / 3) ** 0.5
    torch.testing.assert_close(inputs(rows)[0], torch.tensor([[-half, 1, 0, spike], [half, 0, 1, spike]]))


def test_a_rare_spike_is_not_blown_up():
    inputs, rows = Inputs(numbers(1), compact=True), torch.eye(1000, 1)
    fit(inputs, rows)
    assert inputs(rows)[0].unique().tolist() == pytest.approx([-0.008, 7.992])


def test_a_wild_reading_is_clipped_and_a_rare_event_is_not():
    inputs = Inputs(numbers(2), compact=True)
    rows = torch.rand(1000, 2, generator=torch.Generator().manual_seed(0))
    rows[:10, 0], rows[:10, 1] = 1e4, torch.logspace(1, 4, 10)
    fit(inputs, rows)
    glitch, event = inputs(rows).vector.T
    assert glitch[10:].std() > 0.5 and glitch.max() < 3
    assert (event[:10].diff() > 0).all()


def test_goals_share_one_scale_and_small_offsets_are_sharpened():
    layout = replace(numbers(4), achieved_goal=(0, 1), desired_goal=(2, 3))
    rows = torch.rand(500, 4, generator=torch.Generator().manual_seed(0)) * torch.tensor([1, 1e-4, 1, 1e-4])
    inputs = Inputs(layout, compact=True)
    fit(inputs, rows)
    scale, vector = 1 / (3 * rows.var(0, correction=0).max()).sqrt(), inputs(rows).vector
    gaps = 3 * scale * (rows[:, 2:] - rows[:, :2])
    torch.testing.assert_close(vector[:, 4:6], gaps, atol=1e-4, rtol=0)
    sharp = (8 * torch.cat([scale * rows, gaps], 1)).tanh()
    torch.testing.assert_close(vector[:, 6:], sharp, atol=1e-4, rtol=0)


def test_features_are_no_longer_than_one_whatever_the_inputs_units():
    rows = torch.rand(300, 3, generator=torch.Generator().manual_seed(0))
    outputs = []
    for unit in (1, 1e4):
        features = network(numbers(3))
        fitted(features, rows * unit)
        outputs.append(features(rows * unit))
    torch.testing.assert_close(outputs[0][:, 8:].square().sum(1), torch.full((300,), 0.5))
    assert outputs[0].norm(dim=1).max().item() == pytest.approx(1)
    torch.testing.assert_close(*(output @ output.T for output in outputs), atol=1e-3, rtol=0)


def test_fitted_to_the_data_the_fourier_features_come_nearer_to_a_gaussian_kernel():
    features, rows = (
        network(numbers(2), fourier=128),
        torch.rand(400, 2, generator=torch.Generator().manual_seed(0)),
    )
    unfitted = features.fourier.projection
    fitted(features, rows)
    scaled = features.sketch(features.inputs(rows)) / features.fourier.bandwidth
    kernel = (-torch.cdist(scaled, scaled).square() / 2).exp()

    def error():
        waves = features(rows)[:, 8:]
        return (2 * waves @ waves.T - kernel).abs().mean()

    after = error()
    features.fourier.projection = unfitted
    assert after < 0.03
    assert after < error() / 2


def test_the_bandwidth_is_finer_for_data_on_few_dimensions():
    generator = torch.Generator().manual_seed(0)
    line, cloud = network(numbers(8)), network(numbers(8))
    fitted(line, torch.rand(500, 1, generator=generator).expand(-1, 8))
    fitted(cloud, torch.rand(500, 8, generator=generator))
    assert line.fourier.bandwidth < cloud.fourier.bandwidth / 5


def test_a_channels_last_trunk_trains_like_any_other():
    rows, weights = torch.randint(256, (20, 3 * 6 * 6), generator=torch.Generator().manual_seed(0)).byte(), []
    for layout in (torch.contiguous_format, torch.channels_last):
        torch.manual_seed(0)
        trunk = torch.nn.Conv2d(3, 4, 3).to(memory_format=layout)
        train(network(Layout(pictures=((3, 6, 6),)), 0, trunk), rows, torch.ones(20, 1), 3, 1e-2)
        weights.append(trunk.weight.detach())
    torch.testing.assert_close(*weights, atol=1e-4, rtol=0)


def test_gradient_descent_lowers_the_loss():
    features, rows = network(numbers(2)), torch.rand(200, 2, generator=torch.Generator().manual_seed(0))
    fitted(features, rows)
    targets = 0.4 * (6 * rows[:, :1]).sin()

    def loss():
        coefficients = features.trunk.heads(features.trunk(features.inputs(rows), None))[:, Output.VALUE]
        return (features.action_values(coefficients)[:, 0, :1] - targets).square().mean()

    before = loss()
    train(features, rows, targets, 150, 2e-3)
    assert loss() < before / 5


@pytest.mark.parametrize("channels", [1, 3, 15, 16])
def test_the_cell_embedding_has_the_same_values_and_gradients_in_training(channels):
    size, generator = channels * 12, torch.Generator().manual_seed(0)
    features = network(Layout(categories=(GRID_CODES,) * size, code_grids=(Grid(0, channels, 3, 4, True),)))
    rows = torch.randint(GRID_CODES, (6, size), generator=generator).byte().repeat(2, 1)
    stage, results = features.trunk.stages[0], []
    for training in (False, True):
        output = stage.train(training)(features.inputs(rows), torch.zeros(1))
        results.append([output, *torch.autograd.grad(output.sin().sum(), list(stage.parameters()))])
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("prepare", "moves"),
    [
        (lambda encoder: encoder, True),
        (lambda encoder: encoder[0].requires_grad_(False), True),
        (lambda encoder: encoder.eval(), False),
        (lambda encoder: encoder[1].eval(), False),
        (lambda encoder: encoder.requires_grad_(False), False),
        (lambda encoder: encoder[1].requires_grad_(False), False),
    ],
)
def test_batch_statistics_move_only_in_layers_that_are_trained(prepare, moves):
    encoder = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8))
    prepare(encoder)
    agent = VOQL("CartPole-v1", Config(trust=1, trial_every=0, trunk_steps=2), seed=0, trunk=encoder).learn(
        40
    )
    (mean,) = (value for name, value in agent.policy.state_dict().items() if name.endswith("running_mean"))
    assert bool(mean.any()) == moves
