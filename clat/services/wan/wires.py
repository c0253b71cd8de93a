"""The kinds of message on the uplink. Their names are keys of `malformed` in status, and so they are released."""

from clat.services.drivers import Wire
from clat.services.wan import rfc7050
from clat.wire import dhcpv6, nd, packets, pcp

RA = Wire("ra", nd.describe)
DHCPV6 = Wire("dhcpv6", dhcpv6.describe)
PCP = Wire("pcp", pcp.describe)
DNS = Wire("dns", rfc7050.describe)
PACKETS = Wire("neighbours", packets.describe)  # Duplicate address detection and probes use whole packets.
