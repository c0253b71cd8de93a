"""Names the reasons why a packet is not translated. docs/drops.md explains each of them."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum


class DropReason(StrEnum):
    """This is the base of every reason, so that a role can add its own."""


class Reason(DropReason):
    NOT_IP = "not-ip"
    TRUNCATED = "truncated"
    MALFORMED = "malformed"
    BAD_CHECKSUM = "bad-checksum"
    ILLEGAL_SOURCE = "illegal-source"
    ILLEGAL_DESTINATION = "illegal-destination"
    SOURCE_NOT_MAPPED = "source-not-mapped"
    DESTINATION_NOT_MAPPED = "destination-not-mapped"
    DESTINATION_EXCLUDED = "destination-excluded"
    HOP_LIMIT_EXCEEDED = "hop-limit-exceeded"
    SOURCE_ROUTE = "source-route"
    TOO_BIG = "too-big"
    PROTOCOL_NOT_TRANSLATABLE = "protocol-not-translatable"
    HEADER_BEHIND_FRAGMENT = "header-behind-fragment"
    ZERO_CHECKSUM = "zero-checksum"
    ICMP_NOT_TRANSLATABLE = "icmp-not-translatable"
    ICMP_FRAGMENTED = "icmp-fragmented"
    QUOTE_NOT_TRANSLATABLE = "quote-not-translatable"
    REASSEMBLY_FAILED = "reassembly-failed"
    DEVICE_REFUSED = "device-refused"


class Drop(Exception):
    def __init__(self, reason: DropReason, value: int = 0) -> None:
        self.reason = reason
        self.value = value  # The ICMP error for this drop needs it: a pointer, or the MTU as IPv6 counts it.


@dataclass(slots=True)
class Counters:
    to_ipv6: int = 0
    to_ipv4: int = 0
    from_routers: int = 0  # This many of to_ipv4 were ICMP errors whose source has no IPv4 form.
    errors_sent: int = 0
    errors_suppressed: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
