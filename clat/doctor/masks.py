"""Replaces addresses and names with stand-ins. Within one report, the same value always gets the same one.

Addresses keep their relations: two that share their first n bits still do, as in Crypto-PAn. The key is random and is
never shown. Stand-ins lie in unassigned space, so that nobody takes them for real.
"""

import hmac
import os
import re
from collections import Counter
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from clat.model.addresses import GLOBAL_UNICAST, UNIQUE_LOCAL

LEGEND = (
    "Addresses are masked, but keep their prefix lengths and lie in each other's subnets as the real ones do. "
    "10, 172, 192 and 100 read 240, 241, 242 and 243 as a first byte, and others 244 and above. "
    "Global IPv6 begins with 3f, and unique-local IPv6 with fc."
)
# Every address in these is the same on all machines.
_PUBLIC_RANGES = tuple(
    map(ip_network, ("0.0.0.0/32", "127.0.0.0/8", "192.0.0.0/24", "224.0.0.0/24", "255.255.255.255/32"))
) + tuple(map(ip_network, ("::/127", "fe80::/120", "ff02::/111", "::ffff:ffff:ffff:ffff/128")))
# These prefixes say nothing, although an address within one may.
_PUBLIC_PREFIXES = {
    *map(ip_network, ("::/64", "::/80", "::/96", "::ffff:0:0/96", "64:ff9b::/96", "64:ff9b:1::/48", "100::/64")),
    *map(ip_network, ("2001:10::/28", "3ffe::/16", "fe80::/64", "169.254.0.0/16")),
}
_ENDS_IN_IPV4 = IPv6Network("64:ff9b::/96"), IPv6Network("::ffff:0:0/96")
_KEEPS_ITS_PREFIX = IPv6Network("fe80::/64"), IPv6Network("::/64"), IPv6Network("64:ff9b:1::/48")
_PRIVATE_FIRST_BYTES = {10: 240, 172: 241, 192: 242, 100: 243}
_OTHER_FIRST_BYTES = range(244, 255)
_PUBLIC_MACS = re.compile(r"00(:00)+|ff(:ff)+")

_IPV4 = r"\d{1,3}(?:\.\d{1,3}){3}"
_SENSITIVE = re.compile(
    rf"""
      (?P<mac> (?<![0-9a-f:]) [0-9a-f]{{2}} (?::[0-9a-f]{{2}}){{5,}} (?![0-9a-f]|:[0-9a-f:]) )
    | (?P<ipv6> (?<![0-9a-z]) (?:[0-9a-f]{{0,4}}:){{2,8}} (?:{_IPV4}|[0-9a-f]{{1,4}})? ) (?:/(?P<length6>\d{{1,3}}))?
    | (?P<ipv4> (?<!\d) {_IPV4} ) (?:/(?P<length4>\d{{1,2}}))?
    | (?<=enx|wlx|wwx) (?P<mac_in_name> [0-9a-f]{{12}} )  # udev names USB adapters after their MAC.
    | (?<=/home/) (?P<user> [^/\s]+ )
    """,
    re.VERBOSE | re.IGNORECASE,
)


class Masks:
    def __init__(self) -> None:
        self._key = os.urandom(32)
        self._labels: dict[tuple[str, object], int] = {}
        self._counts: Counter[str] = Counter()
        self._hidden: dict[str, str] = {}

    def name(self, kind: str, value: object) -> str:
        """Returns a stand-in such as `zone-1`."""
        return f"{kind}-{self._number(kind, value) + 1}"

    def hide(self, kind: str, word: str) -> None:
        """From now on, `text` replaces this word wherever it stands alone."""
        if word:
            self._hidden[word.lower()] = self.name(kind, word)

    def text(self, text: str) -> str:
        for word in sorted(self._hidden, key=len, reverse=True):
            text = re.sub(rf"(?<![\w-]){re.escape(word)}(?![\w-])", self._hidden[word], text, flags=re.IGNORECASE)
        return _SENSITIVE.sub(self._replacement, text)

    def _number(self, kind: str, value: object) -> int:
        if (kind, value) not in self._labels:
            self._labels[kind, value] = self._counts[kind]
            self._counts[kind] += 1
        return self._labels[kind, value]

    def _replacement(self, found: re.Match[str]) -> str:
        if found["user"]:
            return self.name("user", found["user"])
        if mac := (found["mac"] or found["mac_in_name"] or "").lower():
            return mac if _PUBLIC_MACS.fullmatch(mac) else self.name("mac", mac.replace(":", ""))
        written, length = found["ipv6"] or found["ipv4"], found["length6"] or found["length4"]
        for end in len(written), len(written.removesuffix(":")):  # A sentence may go on with a colon.
            with suppress(ValueError):
                return self._with_length(ip_address(written[:end]), length) + written[end:]
        is_time_of_day = re.fullmatch(r"\d\d:\d\d:\d\d", written)
        return found[0] if is_time_of_day else self.name("address", written)

    def _with_length(self, address: IPv4Address | IPv6Address, length: str | None) -> str:
        masked = self._ipv4(address) if isinstance(address, IPv4Address) else self._ipv6(address)
        if length is None:
            return str(masked)
        network = ip_network((address, int(length)), strict=False)
        if network.network_address != address:  # It is an interface's address, with the length of its subnet.
            return f"{masked}/{length}"
        is_too_short_to_tell = network.prefixlen < (8 if isinstance(network, IPv4Network) else 16)
        if is_too_short_to_tell or network in _PUBLIC_PREFIXES:
            return str(network)
        return str(ip_network((masked, int(length)), strict=False))

    def _ipv4(self, address: IPv4Address) -> IPv4Address:
        if any(address in each for each in _PUBLIC_RANGES):
            return address
        real = address.packed[0]
        first = _PRIVATE_FIRST_BYTES.get(real)
        first = first or _OTHER_FIRST_BYTES[self._number("first byte", real) % len(_OTHER_FIRST_BYTES)]
        return IPv4Address(first << 24 | self._scrambled(int(address), bits=32, start=8))

    def _ipv6(self, address: IPv6Address) -> IPv6Address:
        number = int(address)
        if any(address in each for each in _PUBLIC_RANGES):
            return address
        if any(address in each for each in _ENDS_IN_IPV4):
            return IPv6Address(number >> 32 << 32 | int(self._ipv4(IPv4Address(number & 0xFFFFFFFF))))
        for prefix in _KEEPS_ITS_PREFIX:
            if address in prefix:
                return IPv6Address(int(prefix.network_address) | self._scrambled(number, 128, prefix.prefixlen))
        first = number >> 112
        if address in GLOBAL_UNICAST:
            first = 0x3F00 | self._number("global", first) % 0x100
        elif address in UNIQUE_LOCAL:
            first = 0xFC00 | self._number("unique-local", first) % 0x100
        return IPv6Address(first << 112 | self._scrambled(number, bits=128, start=16))

    def _scrambled(self, number: int, bits: int, start: int) -> int:
        """Returns the bits from `start` on. Whether one is flipped depends on the key and on the bits before it."""
        result = 0
        for position in range(start, bits):
            before = f"{bits} {position} {number >> (bits - position)}".encode()
            flip = hmac.digest(self._key, before, "sha256")[0] & 1
            result = result << 1 | (number >> (bits - position - 1) & 1) ^ flip
        return result
