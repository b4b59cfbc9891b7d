"""The error that a person can mend."""


class InputError(ValueError):
    """A file, flag or request is wrong. The message names the cause, and is shown without a traceback."""
