"""What root may ask of the running agent."""

from clat.config import values
from clat.config.schema import Config
from clat.control.client import Message
from clat.errors import UsageError
from clat.model.line import FOREVER, Grant

_FIXED_AT_START = "role", "device", "user", "datapath"


def check_reload(old: Config, new: Config) -> None:
    for key in _FIXED_AT_START:
        if getattr(old, key) != getattr(new, key):
            raise UsageError(f"{key} cannot change while the agent runs; change it back, or restart the agent")


def provisioned(config: Config, request: Message, now: float) -> Grant | None:
    if config.pref64 != "auto":
        raise UsageError('the configuration fixes pref64; set it to "auto" first')
    given, lifetime = request.get("pref64"), request.get("lifetime")
    if lifetime is not None and not (isinstance(lifetime, int) and 0 < lifetime <= 1 << 31):
        raise UsageError(f"--lifetime: {lifetime!r:.40} is out of range; give 1 second or more, or leave it out")
    try:
        return (
            None
            if given == "none"
            else Grant(values.translation_prefix(given), now + lifetime if lifetime else FOREVER)
        )
    except ValueError as error:
        raise UsageError(f"--pref64: {given!r:.60} {error}") from None
