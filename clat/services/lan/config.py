"""The settings of the LANs' IPv6 router."""

from dataclasses import dataclass
from typing import Annotated

from clat.config.values import boolean


@dataclass(frozen=True)
class RouterSettings:
    """The section [router]."""

    advertise: Annotated[bool | None, boolean] = None
