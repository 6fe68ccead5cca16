"""What Minari has recorded of how a dataset was made: its environment, and whether its pictures are lossy."""

import inspect
import json
from typing import Any

from voql_torch.environments.normalisers import layers, members_of
from voql_torch.environments.task import Task
from voql_torch.environments.view import Environments
from voql_torch.errors import VOQLError, warn
from voql_torch.spaces.observations import leaves

_HARMLESS_ARGUMENTS = {"render_mode", "max_episode_steps", "num_envs", "vectorization_mode", "vector_kwargs"}
_HARMLESS_WRAPPERS = ("Normalize", "Record", "ClipAction")
_CHANGING_WRAPPERS = ("Reward", "Action", "Observation")


def check_environment(name: str, dataset: Any, envs: Environments) -> None:
    """Warns if the dataset comes from another environment. That may be meant, so it is added anyway."""
    env = next(iter(members_of(envs)), envs.env)
    theirs, ours = getattr(dataset, "env_spec", None), env.spec
    if theirs is None or ours is None:
        return
    if theirs.id != ours.id:
        differences = [f"{theirs.id}, not {ours.id}"]
    else:
        differences = _other_arguments(theirs.kwargs, ours.kwargs, _defaults(env))
        present = {type(layer).__name__ for own in (envs.env, env) for layer in layers(own)}
        differences += [
            f"the wrapper {wrapper.name}"
            for wrapper in theirs.additional_wrappers
            if _changes_steps(wrapper.name) and wrapper.name not in present
        ]
    if differences:
        warn(
            f"the dataset {name} was recorded in another environment ({'; '.join(differences)}): "
            "the agent takes its steps as true of this one"
        )


def check_pictures(name: str, dataset: Any, task: Task) -> None:
    """Minari stores as JPEG, by default, whatever looks like a picture."""
    if not hasattr(dataset, "storage") or not getattr(dataset.storage, "jpeg_encoding", True):
        return
    from minari.dataset import minari_storage

    is_jpeg = getattr(minari_storage, "is_image_space", lambda space: False)
    lossy = {path for path, leaf in leaves(dataset.observation_space) if is_jpeg(leaf)}
    codes = {path for i, (path, _) in enumerate(leaves(task.observation_space)) if i in task.findings.grids}
    advice = "record it with jpeg_encoding=False"
    if lossy & codes:
        raise VOQLError(f"the dataset {name} holds category codes as JPEG, which has changed them: {advice}")
    if lossy:
        warn(
            f"the dataset {name} holds its pictures as JPEG, which is lossy, so they differ from the "
            f"environment's: if fine detail matters, {advice}"
        )


def _changes_steps(wrapper: str) -> bool:
    return not wrapper.startswith(_HARMLESS_WRAPPERS) and any(word in wrapper for word in _CHANGING_WRAPPERS)


def _other_arguments(theirs: dict[str, Any], ours: dict[str, Any], defaults: dict[str, Any]) -> list[str]:
    found = []
    for key in sorted({*theirs, *ours} - _HARMLESS_ARGUMENTS):
        recorded, own = (_as_json((defaults | given).get(key, "unset")) for given in (theirs, ours))
        if recorded != own:
            found.append(f"{key}={recorded!r:.60}, not {own!r:.60}")
    return found


def _defaults(env: Any) -> dict[str, Any]:
    parameters = inspect.signature(type(env.unwrapped).__init__).parameters.values()
    return {one.name: one.default for one in parameters if one.default is not one.empty}


def _as_json(value: Any) -> Any:
    """As the dataset's record would give it back."""
    return json.loads(
        json.dumps(
            value, skipkeys=True, default=lambda odd: odd.tolist() if hasattr(odd, "tolist") else str(odd)
        )
    )
