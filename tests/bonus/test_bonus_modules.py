"""The oracles as torch modules: any leading axes, updates, saving, moving, and bad input."""

import io

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from voql_torch import VOQLError
from voql_torch.bonus import EllipticalBonus, EnsembleBonus, FiniteSensitivity, SubsamplingBonus

ORACLES = [EllipticalBonus, EnsembleBonus, SubsamplingBonus]
each_oracle = pytest.mark.parametrize("make", ORACLES)
each_kind = pytest.mark.parametrize("table", [False, True], ids=["features", "table"])


def data(table=False, n=60, d=5):
    """Samples and weights. A table's indices keep growing."""
    generator = torch.Generator().manual_seed(0)
    weights = 0.1 + 3 * torch.rand(n, generator=generator).double()
    if table:
        return (torch.rand(n, generator=generator) * torch.linspace(1, 30, n)).long(), weights
    return torch.randn(n, d, generator=generator).double(), weights


def fitted(oracle, *arguments):
    oracle.fit(*arguments)
    return oracle


def saved(module):
    torch.save(module.state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@each_oracle
@each_kind
@pytest.mark.parametrize("leading", [(), (0,), (5, 5), (2, 0), (2, 3, 4)])
def test_width_takes_any_leading_axes(make, table, leading):
    rows, weights = data(table)
    oracle, some = fitted(make(), rows, weights), rows[: int(np.prod(leading))]
    one_by_one = torch.tensor([float(oracle.width(row[None])) for row in some], dtype=torch.float64)
    assert_close(oracle.width(some.view(leading + some.shape[1:])), one_by_one.view(leading))


@each_oracle
@each_kind
def test_updates_equal_a_refit(make, table):
    rows, weights = data(table, 1100)
    queries = torch.arange(-1, 40) if table else rows[:20] + 1
    oracle, start = fitted(make(), rows[:0], None, 0.3), 0
    for end in (1, 2, 2, 5, 40, 1023, 1025, 1100):
        oracle.update(rows[start:end], weights[start:end])
        refit, start = fitted(make(), rows[:end], weights[:end], 0.3), end
        assert_close(oracle.width(queries), refit.width(queries), rtol=1e-9, atol=0)
    # A fit replaces what updates have added.
    oracle.fit(rows[:40], weights[:40], 0.3)
    assert torch.equal(oracle.width(queries), fitted(make(), rows[:40], weights[:40], 0.3).width(queries))


@each_oracle
def test_a_first_update_is_a_fit_and_keeps_no_gradient(make):
    rows, oracle = data()[0].requires_grad_(), make()
    for part in rows.split(20):
        oracle.update(part, torch.ones(20, requires_grad=True))
    assert_close(oracle.width(rows), fitted(make(), rows).width(rows))
    assert not any(buffer.requires_grad for buffer in oracle.buffers())


@pytest.mark.parametrize("batch", [1, 10])
def test_updates_with_large_float32_features_leave_the_ridge_in_unseen_directions(batch):
    oracle, seen = fitted(EllipticalBonus(), torch.zeros(0, 2), None, 0.25), torch.tensor([[3e6, 4e6]])
    for _ in range(400 // batch):
        oracle.update(seen.expand(batch, 2))
    assert oracle.width(torch.tensor([[3e6, 4e6], [0.8, -0.6]])).tolist() == pytest.approx(
        [0.05, 2], rel=1e-5
    )


def test_an_ensemble_updates_and_saves_with_its_targets():
    (rows, weights), other = data(), EnsembleBonus()
    targets = rows[:, 0].sin() + 5
    other.load_state_dict(saved(fitted(EnsembleBonus(), rows[:30], weights[:30], 2.0, targets[:30])))
    with pytest.raises(VOQLError, match="earlier samples had targets"):
        other.update(rows[30:])
    other.update(rows[30:], weights[30:], targets[30:])
    assert_close(other.width(rows), fitted(EnsembleBonus(), rows, weights, 2.0, targets).width(rows))


@each_kind
@pytest.mark.parametrize(
    ("make", "settings"),
    [(EllipticalBonus, ()), (EnsembleBonus, (5, 3, 7)), (SubsamplingBonus, (None, 1.5, 2.0, 7))],
)
def test_a_fresh_oracle_loads_a_state_with_its_settings_and_goes_on_alike(make, settings, table):
    rows, weights = data(table)
    oracle, other = fitted(make(*settings), rows[:30], weights[:30], 0.3), make()
    state, before = nn.Sequential(oracle).state_dict(), oracle.width(rows)
    oracle.update(rows[30:], weights[30:])
    nn.Sequential(other).load_state_dict(state)
    assert torch.equal(other.width(rows), before)
    other.update(rows[30:], weights[30:])
    assert torch.equal(other.width(rows), oracle.width(rows))
    other.load_state_dict(saved(make()))
    with pytest.raises(VOQLError, match="before width"):
        other.width(rows)


def test_subsampling_saves_with_any_sensitivity():
    rows, weights = data()
    oracle, other = (SubsamplingBonus(FiniteSensitivity()) for _ in range(2))
    other.load_state_dict(saved(fitted(oracle, rows.float(), weights)))
    assert other.kept == oracle.kept and torch.equal(other.width(rows), oracle.width(rows))


def test_states_of_version_0_2_still_give_their_widths():
    rows, ellipse, ensemble = torch.eye(2), EllipticalBonus(), EnsembleBonus(members=1, hidden=0)
    ellipse.load_state_dict({"factor": 2 * rows})
    ellipse.update(rows[:1], torch.tensor([12.0]))
    assert ellipse.width(rows).tolist() == [0.25, 0.5]
    weights = {
        "layer": torch.empty(2, 0),
        "linear": torch.tensor([[3.0], [-4.0]]),
        "output": torch.empty(1, 0),
    }
    ensemble.load_state_dict(weights)
    assert ensemble.width(rows).tolist() == [3, 4]
    with pytest.raises(VOQLError, match="fit it again"):
        ensemble.update(rows)


@each_oracle
@each_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_cast_changes_the_widths_dtype_and_loses_no_digits(make, table, dtype):
    rows, weights = data(table)
    oracle = fitted(make(), rows, weights)
    exact = oracle.width(rows)
    nn.Sequential(oracle).to(dtype)
    assert_close(oracle.width(rows if table else rows.to(dtype)), exact.to(dtype))
    assert torch.equal(oracle.to("cpu", torch.float64).width(rows), exact)
    assert all(buffer.is_meta for buffer in oracle.to("meta", dtype).buffers())


@each_oracle
def test_bad_input_names_its_cause_and_changes_nothing(make):
    rows, weights = data()
    oracle = fitted(make(), rows, weights)
    before = oracle.width(rows)
    for message, features in [
        ("fitted on 5 features, but got 4", rows[:, :4]),
        ("but got a table's indices", torch.arange(5)),
        ("NaN", rows.where(rows > -2, torch.nan)),
        ("must be a tensor", rows.numpy()),
        ("torch.bool", rows > 0),
    ]:
        for method in (oracle.width, oracle.update):
            with pytest.raises(VOQLError, match=message):
                method(features)
    for message, bad in [("negative", -weights), ("NaN", weights / 0), ("as many weights", weights[:, None])]:
        with pytest.raises(VOQLError, match=message):
            oracle.update(rows, bad)
    assert torch.equal(oracle.width(rows), before)
    with pytest.raises(VOQLError, match="fitted on a table's indices"):
        fitted(make(), torch.arange(3)).width(rows)
