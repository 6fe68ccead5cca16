"""Restores a learner from a checkpoint of any format."""

from dataclasses import fields
from functools import partial
from typing import Any

import torch
from torch import nn

from voql_torch.agent.learner import Learner
from voql_torch.agent.policy import Policy
from voql_torch.agent.tally import Tally
from voql_torch.core.heads import Heads
from voql_torch.deep.model import with_weights
from voql_torch.features.linear import PairFeatures
from voql_torch.features.table import NoFeatures, TableIndex
from voql_torch.legacy import format1, format2


def restore(learner: Learner, state: dict[str, Any]) -> None:
    learner.restore(
        _upgraded(learner, state) if format2.is_format_2(state) else state, partial(_policy, learner)
    )


def _upgraded(learner: Learner, old: dict[str, Any]) -> dict[str, Any]:
    """The old deployed policy is the newest until the next plan, and the champion after that."""
    plans, policy = old["planner"]["plans"], format2.deployed(old)
    if format1.is_format_1(old):
        format1.fill(learner.store, old["store"])
        store, planner = learner.store.state(), learner.planner.state() | {"counts": [plans, 0, 0, 0]}
        policy = format1.policy(policy, learner.problem.row_length)
    else:
        store, planner, policy = (
            format2.store(old["store"]),
            format2.planner(old["planner"]),
            format2.policy(policy),
        )
    policy = policy | {"offset": torch.zeros((), dtype=torch.float64), "held": torch.tensor(1)}
    candidate = {"plan": plans, "policy": policy, "from_trunk": format2.BLEND in policy, "returns": []}
    return {
        "store": store,
        "planner": planner,
        "deployment": {"candidates": [candidate, None, candidate], "counts": [0.0, 0, 0, -1]},
        "tally": {
            field.name: old["tally"][field.name] for field in fields(Tally) if field.name in old["tally"]
        },
    }


def _policy(learner: Learner, state: dict[str, Any]) -> Policy:
    problem, network, weight = learner.problem, learner.planner.network, state["head.weight"]
    weights = {k.removeprefix("features."): v for k, v in state.items() if k.startswith("features.")}
    features: nn.Module | None = None
    index = TableIndex(state["index.keys"], state["index.slots"])
    if "index.multipliers" in state:
        features, index = format1.policy_parts(state, problem.layout, network.features if network else None)
    elif weights and network is not None:
        blend = weights.pop("blend", None)
        features = with_weights(network.features, weights)
        if blend is not None:
            features = format2.Blended.of(features, blend)
            weight = features.extended(weight)
    if features is None:
        features = PairFeatures(problem.actions) if problem.function_class == "linear" else NoFeatures()
    head = Heads(weight, state["head.offset"], state["head.table"])
    return Policy(problem, features, index, head, state).to(learner.planner.device)
