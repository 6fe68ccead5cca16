"""The error and the warnings for input that the user can mend."""

import inspect
import warnings


class VOQLError(ValueError):
    """A setting, environment or file that cannot be used. The message names the cause and the way out."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the caller's line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
