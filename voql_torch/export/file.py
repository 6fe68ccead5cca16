"""Checks that an agent can be exported, and writes the file. Only then is onnx imported."""

import os
from importlib import import_module

from voql_torch.agent.learner import Learner
from voql_torch.agent.policy import Policy
from voql_torch.environments.normalisation import NormalisingEncoder, statistics_of
from voql_torch.environments.task import Task
from voql_torch.environments.view import Environments
from voql_torch.errors import VOQLError, warn
from voql_torch.features.table import TableIndex
from voql_torch.files import write_atomically


def write_onnx(
    path: str | os.PathLike[str],
    learner: Learner,
    task: Task,
    envs: Environments,
    masks: bool | None,
    uncertainty: bool,
) -> None:
    """See `VOQL.export`."""
    _check(learner.policy, task, masks)
    from voql_torch.export.step import model_of

    space = envs.env.single_observation_space if envs.is_vector else envs.env.observation_space
    estimator = learner.estimators.current() if uncertainty else None
    model = model_of(learner.policy, task, space, learner.store.seen(), masks, estimator)
    write_atomically(path, model.SerializeToString())
    if "observation" in statistics_of(envs, task) and not isinstance(task.encoder, NormalisingEncoder):
        warn(
            "the exported policy takes normalised observations, as predict does: for one that takes raw "
            "ones, load the agent with an environment that lacks the normalising wrapper, and export that"
        )


def _check(policy: Policy, task: Task, masks: bool | None) -> None:
    if task.problem.function_class == "linear":
        raise VOQLError(
            "an agent with LinearFeatures cannot be exported, since phi is Python code: use predict, or "
            "train a table or a network"
        )
    if task.problem.meanings.values is None:
        raise VOQLError(
            "the actions of a OneOf space cannot be exported, since they have no fixed shape: use predict, "
            "or map them to a Discrete space with a wrapper"
        )
    if type(policy.index) is not TableIndex:
        raise VOQLError(
            "a policy from a checkpoint of format 1 cannot be exported, since it hashes observations in "
            "another way: train the agent further, until a newer policy is deployed"
        )
    if masks and not task.problem.components.sizes:
        raise VOQLError("real actions take no mask: export them without one")
    try:
        for package in ("onnx", "onnxscript"):
            import_module(package)
    except ImportError as error:
        raise VOQLError(f'exporting needs {package}: install the extra "voql-torch[onnx]"') from error
