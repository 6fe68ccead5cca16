"""Restores a learner from a checkpoint of any format. It is the one file here that knows the live network."""

from dataclasses import asdict, fields
from functools import partial
from typing import Any

import torch

from voql_torch.agent.learner import Learner
from voql_torch.agent.policy import Policy
from voql_torch.agent.tally import Tally
from voql_torch.core.heads import Heads
from voql_torch.features.base import Features
from voql_torch.features.linear import PairFeatures
from voql_torch.features.table import NoFeatures, TableIndex
from voql_torch.legacy import defaults, format1, format2, format3
from voql_torch.legacy.networks import Network1, Network3


def restore(learner: Learner, state: dict[str, Any]) -> None:
    if format2.is_format_2(state) or format3.is_format_3(state):
        state = defaults.learner(_upgraded(learner, state))
    learner.restore(state, partial(_policy, learner))
    learner.estimators.restore(state["estimator"], partial(_features, learner))


def _upgraded(learner: Learner, old: dict[str, Any]) -> dict[str, Any]:
    """The old deployed policy is the newest until the next update, and the champion after that."""
    if format1.is_format_1(old):
        format1.fill(learner.store, old["store"])
        planner = learner.planner.state() | {"counts": [old["planner"]["plans"], 0, 0, 0]}
        policy = format1.policy(format2.deployed(old), learner.problem.row_length)
        return _deploying(old, policy) | {"store": learner.store.state(), "planner": planner}
    if format2.is_format_2(old):
        parts = {"store": format2.store(old["store"]), "planner": format2.planner(old["planner"])}
        old = _deploying(old, format2.policy(format2.deployed(old))) | parts
    return old | {
        "planner": _inheriting(learner, format3.planner(old["planner"])),
        "deployment": format3.deployment(old["deployment"], learner.config.trunk_features),
    }


def _deploying(old: dict[str, Any], policy: dict[str, Any]) -> dict[str, Any]:
    """The deployment and the tally of format 1 or 2."""
    policy = policy | {"offset": torch.zeros((), dtype=torch.float64), "held": torch.tensor(1)}
    plans, blended = old["planner"]["plans"], format2.BLEND in policy
    candidate = {"plan": plans, "policy": policy, "from_trunk": blended, "returns": []}
    tally = {field.name: old["tally"][field.name] for field in fields(Tally) if field.name in old["tally"]}
    deployment = {"candidates": [candidate, None, candidate], "counts": [0.0, 0, 0, -1]}
    return {"deployment": deployment, "tally": tally}


def _inheriting(learner: Learner, planner: dict[str, Any]) -> dict[str, Any]:
    """The planner's state with today's network, which takes the old weights that fit it by name and shape.

    Adam starts afresh. If any layer has no old weights, the next update trains on all of the stored steps.
    """
    if not (old := planner["network"]):
        return planner
    model = learner.planner.network or learner.planner.learners.deep.new_model()
    features, missing = model.features.inheriting(format3.weights(old["features"]))
    network = model.state() | {"features": dict(features.state_dict())}
    # The memory starts without a say, so the other layers do not miss it.
    if any(not name.startswith("trunk.memory.") for name in missing):
        updates = planner["counts"][0]
        return planner | {
            "network": network,
            "correction": None,
            "evidence": None,
            "counts": [updates, 0, 0, 0],
        }
    units = asdict(model.units) | old["units"]
    # The heads are fitted again at the next update.
    return planner | {"network": network | {"units": units, "scaled": old["scaled"]}, "correction": None}


def _policy(learner: Learner, state: dict[str, Any]) -> Policy:
    index = TableIndex(state["index.keys"], state["index.slots"])
    if format1.MULTIPLIERS in state:
        index = format1.Index(index.keys, index.slots, state[format1.MULTIPLIERS])
    features, weight = _features(learner, state), state["head.weight"]
    if format2.BLEND in state:
        weight = format2.blended_head(weight, state)
    head = Heads(weight, state["head.offset"], state["head.table"])
    return Policy(learner.problem, features, index, head, defaults.policy(state)).to(learner.planner.device)


def _features(learner: Learner, state: dict[str, Any]) -> Features:
    """A policy's. A file of today's format holds a frozen network for as long as that is the champion."""
    problem, network = learner.problem, learner.planner.network
    weights = {k.removeprefix("features."): v for k, v in state.items() if k.startswith("features.")}
    if not weights:
        return PairFeatures(problem.actions) if problem.function_class == "linear" else NoFeatures()
    own = None if network is None else network.features.own_module
    if format1.MULTIPLIERS in state:
        return Network1(weights, problem.layout, own)
    if format3.FROZEN in state:
        return Network3(weights, problem.layout, problem.components, own)
    assert network is not None
    return network.features.with_weights(weights)
