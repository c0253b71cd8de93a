"""The connection tracking table. pyroute2 takes seconds to decode a busy one, so we read the few fields ourselves."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from ipaddress import IPv4Address
from socket import AF_INET

from clat.kernel import sysctl
from clat.kernel.netlink_socket import NETLINK_NETFILTER, NLA_F_NESTED, Connection, Message, attribute, attributes
from clat.kernel.nfnetlink import NFGENMSG

# These are from linux/netfilter/nfnetlink_conntrack.h and nf_conntrack_common.h. The types include the subsystem.
IPCTNL_MSG_CT_GET = 0x101
IPCTNL_MSG_CT_DELETE = 0x102
CTA_TUPLE_ORIG = 1
CTA_STATUS = 3
CTA_TUPLE_IP = 1
CTA_IP_V4_SRC = 1
CTA_IP_V4_DST = 2
IPS_NAT_MASK = 0x30


def usage() -> tuple[int, int] | None:
    """Returns how many flows are tracked, and how many can be."""
    count, limit = sysctl.read("netfilter/nf_conntrack_count"), sysctl.read("netfilter/nf_conntrack_max")
    return (count, limit) if count is not None and limit else None


def forget_untranslated(is_stale: Callable[[IPv4Address, IPv4Address], bool]) -> None:
    """Deletes the IPv4 flows without NAT whose source and destination `is_stale` picks. It blocks."""

    def select(stream: Iterator[Message]) -> list[bytes]:
        stale = []
        for message in stream:
            flow = attributes(message.body, NFGENMSG.size)
            if int.from_bytes(flow[CTA_STATUS]) & IPS_NAT_MASK:
                continue
            addresses = attributes(attributes(flow[CTA_TUPLE_ORIG])[CTA_TUPLE_IP])
            if is_stale(IPv4Address(addresses[CTA_IP_V4_SRC]), IPv4Address(addresses[CTA_IP_V4_DST])):
                stale.append(flow[CTA_TUPLE_ORIG])
        return stale

    # Without nf_conntrack_netlink the kernel refuses the dump, and such flows stay dead until they time out.
    with Connection(NETLINK_NETFILTER) as connection, suppress(OSError):
        for original in connection.dump(IPCTNL_MSG_CT_GET, NFGENMSG.pack(AF_INET), select):
            request = NFGENMSG.pack(AF_INET) + attribute(CTA_TUPLE_ORIG | NLA_F_NESTED, original)
            with suppress(FileNotFoundError):  # It has ended meanwhile.
                connection.request(IPCTNL_MSG_CT_DELETE, request)
