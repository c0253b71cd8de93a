"""Failures that reach the user, as one line with the cause and what to do."""


class ClatError(Exception):
    """It did not work."""

    exit_status = 1


class FatalError(ClatError):
    """Trying again cannot help."""


class UsageError(ClatError):
    """The call or the configuration is wrong."""

    exit_status = 2


def one_line(text: object) -> str:
    """Escapes what could forge a log line or steer a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(text))
