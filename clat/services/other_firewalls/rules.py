"""Other people's rules, reduced to what decides the fate of a packet."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

Span = tuple[int, int]  # These are the first and the last of a range of numbers or addresses.
Values = tuple[Span | str, ...]  # A name that ends in "*" stands for all that begin like it.

# These are from the IANA's registry of protocol numbers.
ICMP = 1
TCP = 6
UDP = 17
ICMPV6 = 58


def exactly(*numbers: int) -> tuple[Span, ...]:
    return tuple((number, number) for number in numbers)


class Match(NamedTuple):
    """A condition on one field of a packet. Fields have nft's names, such as "iifname", "dport" and "ct state"."""

    field: str
    values: Values = ()
    is_negated: bool = False


UNKNOWN_MATCH = Match("unknown")  # No packet has this field, so it may or may not hold.
REVERSE_PATH = Match("fib saddr")  # It is just as unknown, but the doctor names it.
HAS_REVERSE_PATH = Match("route to saddr", ("exists",))  # We take it that every real sender has a route.


class Action(Enum):
    ACCEPT = auto()
    DROP = auto()
    RETURN = auto()
    JUMP = auto()
    GOTO = auto()
    UNKNOWN = auto()  # It may send the packet elsewhere or change it, as destination NAT and a queue do.


class Rule(NamedTuple):
    matches: tuple[Match, ...]
    action: Action
    target: str = ""  # This is the chain of a jump or a goto.


@dataclass(eq=False)
class Chain:
    table: str  # This is a family and a name, such as "ip filter".
    name: str
    hook: str | None = None  # Only a base chain has one.
    priority: int = 0
    is_nat: bool = False
    policy: Action = Action.ACCEPT
    rules: list[Rule] = field(default_factory=list, repr=False)


RuleSet = dict[tuple[str, str], Chain]  # The key is a chain's table and name.
