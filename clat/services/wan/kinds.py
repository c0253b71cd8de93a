"""The kinds of message on the uplink. Their names are keys of `malformed` in status, and so they are released."""

from clat.services.drivers import MessageKind
from clat.services.wan import rfc7050
from clat.wire import dhcpv6, nd, packets, pcp

RA = MessageKind("ra", nd.describe)
DHCPV6 = MessageKind("dhcpv6", dhcpv6.describe)
PCP = MessageKind("pcp", pcp.describe)
DNS = MessageKind("dns", rfc7050.describe)
PACKETS = MessageKind("neighbours", packets.describe)  # Duplicate address detection and probes use whole packets.
