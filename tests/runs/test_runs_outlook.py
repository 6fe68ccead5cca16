import pytest

from voql_torch.runs.outlook import outlook


@pytest.mark.parametrize(
    ("returns", "evaluation", "goal", "expected"),
    [
        ([0] * 30, 0, None, "unrewarded"),
        ([-200] * 30, -200, -110, "unrewarded"),
        ([-0.01, 0] * 15, 0, 0.9, "unrewarded"),
        ([0] * 29 + [0.5], 0, None, "improving"),
        (range(30), 20, None, "improving"),
        ([0, 1] * 15, 0.5, 0.9, "flat"),
        ([0, 1] * 15, 0, None, "flat"),
        ([0, 1], 0, None, "early"),
        ([0, 1] * 15, 0.5, None, None),
        (range(30), 20, 15, None),
        ([0] * 25 + [0.9] * 5, 0.9, None, None),
        ([1] * 30, 1, None, None),
    ],
)
def test_the_outlook(returns, evaluation, goal, expected):
    assert outlook([10] * len(returns), list(returns), [evaluation], goal) == expected
