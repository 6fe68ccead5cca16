"""The heads, their bonuses and their loss, on numbers that can be checked by hand."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from voql_torch import VOQLError
from voql_torch.nn import Bonuses, Output, Transitions, VOQLHeads, voql_loss
from voql_torch.nn.weighting import Variance, loss_weights


def test_it_needs_only_torch():
    code = "import sys, voql_torch.nn; sys.exit('gymnasium' in sys.modules or 'tensorboard' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def randomised(heads):
    generator = torch.Generator().manual_seed(0)
    for parameter in heads.parameters():
        parameter.data = torch.randn(parameter.shape, generator=generator)
    return heads


def test_each_level_has_heads_of_its_own_and_the_last_serves_later_steps():
    heads, features = randomised(VOQLHeads(4, 2, levels=3, gain=0.5)), torch.rand(2, 5, 4)
    levels = torch.tensor([[0, 1, 2, 7, 0], [2, 2, 1, 0, 1]])
    weight, bias = heads.weight.view(4, 3, 3, 2), heads.bias.view(3, 3, 2)
    outputs = heads(features, levels)
    for i, j in np.ndindex(2, 5):
        level = min(int(levels[i, j]), 2)
        expected = (torch.einsum("d,doa->oa", features[i, j], weight[:, level]) + bias[level]) / 2
        torch.testing.assert_close(outputs[i, j], expected)
    torch.testing.assert_close(heads(features[0, 1], 1), outputs[0, 1])
    torch.testing.assert_close(heads.matrix() @ torch.cat([features[0, 0], torch.ones(1)]), outputs[0, 0])


def test_the_values_are_the_q_value_with_the_bonuses():
    heads = VOQLHeads(1, 1, bonus_scale=0.5, outer_bonus_scale=2.0).double()
    heads.bias.data = torch.tensor([0.4, 3.0, 0.25]).double()
    heads.noise.fill_(0.1), heads.width.fill_(0.02)
    b1, b2 = 0.5 * 30 * 0.1 * 0.02 * 3, 2 * 3 * 0.02 * 3 + 0.1
    copy = VOQLHeads(1, 1, bonus_scale=0.5, outer_bonus_scale=2.0).double()
    copy.load_state_dict(heads.state_dict())
    x = torch.zeros(1).double()
    assert torch.cat(copy.values(x)).tolist() == pytest.approx([0.4 + b1, 0.4 + b1 + b2, 0.4 - b2, 0.4])
    assert copy.second_moment(x).item() == 0.25**2


def test_b1_is_in_units_of_the_noise_and_both_bonuses_shrink_with_the_width():
    base = Bonuses.of(noise=0.1, width=0.04, error=0, scale=1, outer_scale=1)
    assert Bonuses.of(0.2, 0.04, 0, 1, 1) == pytest.approx((2 * base.optimistic, base.outer, 0))
    assert Bonuses.of(0.1, 0.01, 0, 1, 1) == pytest.approx((base.optimistic / 4, base.outer / 4, 0))
    assert Bonuses.of(0.1, 0.04, 0, 0, 1) == (0, base.outer, 0)


def test_sigma_is_the_largest_of_the_deviation_the_gaps_term_and_the_floor():
    variance, bonuses = Variance(floor=0.01, gap_weight=0.1, cap=0.3), Bonuses(0.04, 0.3, 0.1)
    estimates = torch.tensor([[0.5, 0, 0], [0.5, 0, 0.2], [0.5, 0.25, 0.02], [0.5, 0, 0.45]])
    gap = 0.04 * 0.25 + 2 * (0.3 * 0.25 + 0.1)
    assert variance.sigma(estimates, bonuses).tolist() == pytest.approx([0.01, 0.2, 0.1 * gap**0.5 / 2, 0.3])


def test_the_weights_are_inverse_variances_unless_the_errors_share_a_sign():
    sigma, errors = torch.tensor([1.0, 1.0, 2.0, 2.0]), torch.zeros(4, 3)
    errors[:, Output.VALUE] = torch.tensor([1.0, -1.0, 2.0, -2.0])
    assert loss_weights(errors, sigma)[:, Output.VALUE].tolist() == pytest.approx([1.6, 1.6, 0.4, 0.4])
    assert loss_weights(errors.abs(), sigma)[:, Output.VALUE].tolist() == pytest.approx([1] * 4)


def batch_of(**changes):
    following = torch.tensor([[0.2, 0.8], [0.0, 0.0], [0.0, 0.0]]).expand(3, 3, 2)
    batch = Transitions(
        outputs=torch.zeros(3, 3, 2, requires_grad=True),
        actions=torch.tensor([0, 1, 1]),
        rewards=torch.tensor([0.1, 0.1, 0.1]),
        next_outputs=following,
        terminated=torch.tensor([False, False, True]),
        widths=torch.ones(3),
        next_masks=torch.tensor([[True, True], [True, False], [False, False]]),
    )
    return batch._replace(**changes)


def test_the_loss_bootstraps_from_the_best_allowed_action_and_not_past_the_end():
    batch = batch_of()
    loss, metrics = voql_loss(VOQLHeads(1, 2), batch, discount=0.5)
    targets = np.array([0.1 + 0.5 * 0.8, 0.1 + 0.5 * 0.2, 0.1])
    assert metrics["value"] == pytest.approx(np.mean(targets**2) / 3)
    assert metrics["intrinsic"] == pytest.approx((1 / 20) ** 2 / 3)
    assert loss.item() == pytest.approx(metrics["value"] + metrics["intrinsic"] + metrics["second_moment"])
    loss.backward()
    gradient = batch.outputs.grad[:, Output.VALUE]
    np.testing.assert_allclose(gradient, -2 / 9 * targets[:, None] * np.eye(2)[[0, 1, 1]], atol=1e-6)


def test_adam_trains_the_heads_to_the_mean_and_the_second_moment():
    """The error is 0.9 one time in ten and otherwise -0.1: its root mean square is 0.3, and its size 0.18."""
    heads, actions = VOQLHeads(1, 2), torch.arange(20) // 10
    rewards = torch.tensor([1.0] + [0.0] * 9 + [0.5] * 10)
    optimiser, x = torch.optim.Adam(heads.parameters(), 0.01), torch.zeros(20, 1)
    for _ in range(300):
        batch = Transitions(heads(x), actions, rewards, heads(x), torch.ones(20), torch.full((20,), 0.05))
        loss, metrics = voql_loss(heads, batch)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    assert heads.values(x[0]).greedy.tolist() == pytest.approx([0.1, 0.5], abs=0.01)
    assert heads.second_moment(x[0]).tolist() == pytest.approx([0.09, 0], abs=0.005)
    assert metrics["weight_spread"] > 2
    assert [heads.noise.item(), heads.width.item()] == pytest.approx([0.045**0.5, 0.05], abs=0.005)


def test_heads_in_eval_mode_keep_their_bonuses():
    heads = VOQLHeads(1, 2).eval()
    voql_loss(heads, batch_of(widths=torch.full((3,), 0.01)))
    assert heads.bonuses() == VOQLHeads(1, 2).bonuses()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rewards": torch.zeros(3, 1)}, r"rewards must have the shape \(3,\)"),
        ({"rewards": torch.full((3,), torch.nan)}, "rewards must be finite"),
        ({"actions": torch.tensor([0, 1, 2])}, "integers from 0 to 1"),
        ({"widths": np.ones(3)}, "widths must be a tensor"),
        ({"next_masks": torch.zeros(3, 2)}, "allows no action"),
    ],
)
def test_a_bad_batch_is_refused_by_name(changes, message):
    with pytest.raises(VOQLError, match=message):
        voql_loss(VOQLHeads(1, 2), batch_of(**changes))


def test_bad_sizes_and_levels_are_refused():
    with pytest.raises(VOQLError, match="actions must be a whole number"):
        VOQLHeads(4, 0)
    with pytest.raises(VOQLError, match=r"take \(…, 4\) features"):
        VOQLHeads(4, 2)(torch.zeros(3, 5))
    with pytest.raises(VOQLError, match="give each sample's level"):
        VOQLHeads(4, 2, levels=2)(torch.zeros(3, 4))
    with pytest.raises(VOQLError, match="integer from 0"):
        VOQLHeads(4, 2, levels=2)(torch.zeros(3, 4), -1)
