"""The error for input that the user can mend."""


class VOQLError(ValueError):
    """A setting, environment or file that cannot be used. The message names the cause and the way out."""
