"""The settings of the status page."""

from dataclasses import dataclass
from typing import Annotated

from clat.config import values
from dnsproxy.settings import Endpoint


@dataclass(frozen=True)
class WebSettings:
    """The section [web]."""

    listen: Annotated[Endpoint | None, values.endpoint_with_port] = None
