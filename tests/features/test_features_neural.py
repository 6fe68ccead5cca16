import math

import pytest
import torch

from voql_torch.features.inputs import Inputs
from voql_torch.features.neural import NeuralFeatures
from voql_torch.features.training import Lesson, train_trunk
from voql_torch.spaces.layout import Layout


def numbers(count):
    return Layout(low=(-math.inf,) * count, high=(math.inf,) * count)


def network(dimensions, fourier=64):
    torch.manual_seed(0)
    return NeuralFeatures(numbers(dimensions), fourier, 8, None)


def test_numbers_are_scaled_by_the_data_and_only_changing_columns_are_kept():
    inputs = Inputs(Layout(categories=(3, 3), low=(-math.inf, 0.0), high=(math.inf, 1.0)), compact=True)
    rows = torch.tensor([[0, 1, 100, 0.5], [2, 1, 300, 0.5]])
    inputs.fit(rows)
    third = 3**-0.5
    torch.testing.assert_close(inputs(rows)[0], torch.tensor([[-third, 1, 0], [third, 0, 1]]))
    # Columns that change later come after those, which keep their places.
    inputs.fit(torch.cat([rows, torch.tensor([[0, 1, 200, 1.5]])]))
    half, spike = 2**-0.5, -0.5 / (2 / 3) ** 0.5
    torch.testing.assert_close(inputs(rows)[0], torch.tensor([[-half, 1, 0, spike], [half, 0, 1, spike]]))


def test_a_rare_spike_is_not_blown_up():
    inputs, rows = Inputs(numbers(1), compact=True), torch.eye(1000, 1)
    inputs.fit(rows)
    assert inputs(rows)[0].unique().tolist() == [-4, 4]


def test_features_are_no_longer_than_one_whatever_the_inputs_units():
    rows = torch.rand(300, 3, generator=torch.Generator().manual_seed(0))
    outputs = []
    for unit in (1, 1e4):
        features = network(3)
        features.fit(rows * unit, 1.0)
        outputs.append(features(rows * unit))
    torch.testing.assert_close(outputs[0][:, 8:].square().sum(1), torch.full((300,), 0.5))
    assert outputs[0].norm(dim=1).max().item() == pytest.approx(1)
    torch.testing.assert_close(*(output @ output.T for output in outputs), atol=1e-3, rtol=0)


def test_fitted_to_the_data_the_fourier_features_come_nearer_to_a_gaussian_kernel():
    features, rows = network(2, fourier=128), torch.rand(400, 2, generator=torch.Generator().manual_seed(0))
    unfitted = features.projection
    features.fit(rows, 1.0)
    scaled = features.inputs(rows)[0] / features.bandwidth
    kernel = (-torch.cdist(scaled, scaled).square() / 2).exp()

    def error():
        waves = features(rows)[:, 8:]
        return (2 * waves @ waves.T - kernel).abs().mean()

    fitted = error()
    features.projection = unfitted
    assert fitted < 0.03
    assert fitted < error() / 2


def test_the_bandwidth_is_finer_for_data_on_few_dimensions():
    generator = torch.Generator().manual_seed(0)
    line, cloud = network(8), network(8)
    line.fit(torch.rand(500, 1, generator=generator).expand(-1, 8), 1.0)
    cloud.fit(torch.rand(500, 8, generator=generator), 1.0)
    assert line.bandwidth < cloud.bandwidth / 5


def test_a_channels_last_trunk_trains_like_any_other():
    rows, weights = torch.randint(256, (20, 3 * 6 * 6), generator=torch.Generator().manual_seed(0)).byte(), []
    lesson = Lesson(torch.arange(20), torch.zeros(20).long(), torch.ones(20, 1), torch.ones(1, 1, 64) / 8)
    for layout in (torch.contiguous_format, torch.channels_last):
        torch.manual_seed(0)
        trunk = torch.nn.Conv2d(3, 4, 3).to(memory_format=layout)
        train_trunk(NeuralFeatures(Layout(pictures=((3, 6, 6),)), 0, 64, trunk), rows, lesson, 3, 1e-2)
        weights.append(trunk.weight.detach())
    torch.testing.assert_close(*weights, atol=1e-4, rtol=0)


def test_gradient_descent_lowers_the_heads_loss():
    features, rows = network(2), torch.rand(200, 2, generator=torch.Generator().manual_seed(0))
    features.fit(rows, 1.0)
    readout, targets = torch.linspace(-1, 1, 8).view(1, 1, 8), 0.4 * (6 * rows[:, :1]).sin()

    def loss():
        return (features(rows)[:, :8] @ readout[0].T - targets).square().mean()

    before = loss()
    train_trunk(
        features, rows, Lesson(torch.arange(200), torch.zeros(200).long(), targets, readout), 150, 2e-3
    )
    assert loss() < before / 5
