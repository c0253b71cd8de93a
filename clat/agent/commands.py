"""What root may ask of the running agent."""

from clat.config import values
from clat.config.schema import Config
from clat.control.client import Message
from clat.errors import UsageError
from clat.model.learned import FOREVER, TimedPrefix

_FIXED_AT_START = "role", "device", "user", "datapath"


def check_reload(old: Config, new: Config) -> None:
    for key in _FIXED_AT_START:
        if getattr(old, key) != getattr(new, key):
            raise UsageError(f"{key} cannot change while the agent runs; change it back, or restart the agent")


def provisioned(config: Config, request: Message, now: float) -> TimedPrefix | None:
    if config.pref64 != "auto":
        raise UsageError('the configuration fixes pref64; set it to "auto" first')
    given, lifetime = request.get("pref64"), request.get("lifetime")
    try:
        end = FOREVER if lifetime is None else now + values.integer(1, 1 << 31)(lifetime)
    except ValueError:
        hint = "give 1 second or more, or leave it out"
        raise UsageError(f"--lifetime: {lifetime!r:.40} is out of range; {hint}") from None
    try:
        return None if given == "none" else TimedPrefix(values.translation_prefix(given), end)
    except ValueError as error:
        raise UsageError(f"--pref64: {given!r:.60} {error}") from None
