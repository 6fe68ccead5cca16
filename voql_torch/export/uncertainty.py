"""The outputs of `VOQL.uncertainty`, from the traced `Estimator`."""

import copy
from dataclasses import fields

import numpy as np
import torch
from torch import Tensor, nn

from voql_torch.agent.policy import Policy
from voql_torch.agent.uncertainty import Estimator, Uncertainty
from voql_torch.environments.task import Task
from voql_torch.export import hashing
from voql_torch.export.graph import Value, join
from voql_torch.export.network import PlainBags, add_traced
from voql_torch.export.state import State

_MEANINGS = (
    "The policy's value of the best allowed action, in the environment's units.",
    "The over-pessimistic value.",
    "The over-optimistic value.",
    "The share of the training data that is more familiar than this observation.",
)


def declare(
    estimator: Estimator,
    policy: Policy,
    task: Task,
    rows: Value,
    mask: Value | None,
    state: State,
    values: Value,
) -> None:
    """`values` are the policy's, (n, P·M), as shares of its span."""
    problem = task.problem
    keys = hashing.key_of(rows, problem.row_length, problem.dtype)
    places = join([hashing.find(index.keys.cpu().numpy(), keys) for index in estimator.indices])
    steps_left = state.parts["level"].cast(np.int64) * -1 + (policy.horizon - 1)
    values = values.cast(np.float32) * float(policy.span) + float(policy.offset)
    inputs = [rows, places, steps_left, values, values.equals(values) if mask is None else mask]
    if "history" in state.parts:
        inputs.append(state.parts["history"].cast(np.float32))
    widths = problem.row_length, 2, 1, problem.actions, problem.actions, policy.history_size
    results = rows.graph.fresh(np.float32)
    examples = (np.zeros((2, width), own.dtype) for own, width in zip(inputs, widths, strict=False))
    add_traced(_Traced(estimator), tuple(map(torch.from_numpy, examples)), inputs, [results])
    for column, (field, meaning) in enumerate(zip(fields(Uncertainty), _MEANINGS, strict=True)):
        rows.graph.output(field.name, results.take(column, axis=1), [], meaning)


class _Traced(nn.Module):
    def __init__(self, estimator: Estimator) -> None:
        super().__init__()
        self.estimator = copy.deepcopy(estimator).cpu()
        self.eval()

    def forward(
        self,
        rows: Tensor,
        places: Tensor,
        steps_left: Tensor,
        values: Tensor,
        mask: Tensor,
        carry: Tensor | None = None,
    ) -> Tensor:
        with PlainBags():
            found: Tensor = self.estimator(rows, places, steps_left[:, 0], values, mask, carry)
            return found
