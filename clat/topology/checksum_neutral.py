"""IPv6 addresses whose 16-bit words cancel those of the NAT64 prefix (RFC 6052 §4.1).

With them, translating leaves the checksums of TCP and UDP as they are, provided that the NAT64 prefix is a /96 or /32.
"""

from ipaddress import IPv6Address, IPv6Network
from random import Random

from clat.model.addresses import OWN_IPV4
from clat.xlat.checksum import MODULUS


def neutral_prefix(subnet: IPv6Network, pref64: IPv6Network | None) -> IPv6Network:
    """Returns the /96 in `subnet` whose last word makes up the difference."""
    first = int(subnet.network_address)
    filler = -(first + int(pref64.network_address)) % MODULUS if pref64 else 0
    return IPv6Network((first | filler << 32, 96))


def neutral_address(prefix: IPv6Network, pref64: IPv6Network | None, seed: bytes) -> IPv6Address:
    """Returns an address in `prefix` to stand for our own IPv4 address. The same seed gives the same address."""
    random_bits = 128 - prefix.prefixlen - 16
    middle = Random(seed + prefix.network_address.packed).getrandbits(random_bits) or 1
    start = int(prefix.network_address) | middle << 16
    filler = (int(OWN_IPV4) - start - int(pref64.network_address if pref64 else 0)) % MODULUS
    return IPv6Address(start | filler)
