"""The log, on standard error. Each event is one line, and only the debug level adds tracebacks."""

import logging

from clat.clock import now
from clat.errors import one_line

LEVELS = {"error": logging.ERROR, "warning": logging.WARNING, "info": logging.INFO, "debug": logging.DEBUG}
_PACKAGES = "clat", "dnsproxy"


class _Formatter(logging.Formatter):
    """Escapes every line, so that text from the network can neither forge a line nor steer a terminal."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: "
        if record.levelno == logging.INFO or hasattr(record, "without_level"):
            prefix = ""
        elif record.levelno == logging.DEBUG:  # Lifetimes in these lines are times on the same clock.
            prefix += f"[{now():.3f}] "
        if not record.exc_info:
            return one_line(prefix + record.getMessage())
        lines = [f"{prefix}{record.getMessage()} ({record.exc_info[1]!r})"]
        if shows_tracebacks():
            lines += [f"    {line}" for line in self.formatException(record.exc_info).split("\n")]
        return "\n".join(map(one_line, lines))


def start() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)  # This level holds for libraries.
    logging.raiseExceptions = False  # A full disk under the log is no reason for a traceback.
    set_level("info")


def set_level(name: str) -> None:
    for package in _PACKAGES:
        logging.getLogger(package).setLevel(LEVELS[name])


def shows_tracebacks() -> bool:
    return logging.getLogger("clat").isEnabledFor(logging.DEBUG)
