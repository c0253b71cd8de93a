"""Why a packet was not translated. docs/drops.md explains each reason."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum


class Reason(StrEnum):
    NOT_IP = "not-ip"
    TRUNCATED = "truncated"
    MALFORMED = "malformed"
    BAD_CHECKSUM = "bad-checksum"
    ILLEGAL_SOURCE = "illegal-source"
    ILLEGAL_DESTINATION = "illegal-destination"
    SOURCE_NOT_MAPPED = "source-not-mapped"
    DESTINATION_NOT_MAPPED = "destination-not-mapped"
    DESTINATION_EXCLUDED = "destination-excluded"
    PROTOCOL_NOT_TRANSLATABLE = "protocol-not-translatable"
    ICMP_NOT_TRANSLATABLE = "icmp-not-translatable"
    DEVICE_REFUSED = "device-refused"


class Drop(Exception):
    def __init__(self, reason: Reason, value: int = 0) -> None:
        self.reason = reason
        self.value = value  # the MTU or pointer for the ICMP error that answers this drop


@dataclass(slots=True)
class Counters:
    to_ipv6: int = 0
    to_ipv4: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
