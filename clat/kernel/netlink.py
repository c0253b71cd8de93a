"""Links, addresses and routes through pyroute2. Every call blocks, and must stay out of the event loop's thread."""

import errno
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import IPv6Network, ip_address, ip_interface, ip_network
from socket import AF_INET, AF_INET6
from typing import Any

from pyroute2.iproute.linux import IPRoute
from pyroute2.netlink import NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REQUEST, rtnl
from pyroute2.netlink.exceptions import NetlinkError
from pyroute2.netlink.rtnl.fibmsg import fibmsg
from pyroute2.netlink.rtnl.ifaddrmsg import ifaddrmsg
from pyroute2.netlink.rtnl.ndmsg import ndmsg
from pyroute2.netlink.rtnl.rtmsg import rtmsg
from pyroute2.netlink.rtnl.tcmsg import tcmsg

from clat.config.values import SAFE_INTERFACE
from clat.errors import ClatError
from clat.kernel import sysctl
from clat.model.kernel import OUR_ALIAS, Address, IpRule, Kernel, Link, Route

_FAMILY = {4: AF_INET, 6: AF_INET6}
_IFF_UP, _IFF_MULTICAST, _IFF_LOWER_UP, _ARPHRD_ETHER = 0x1, 0x1000, 0x10000, 1
_TEMPORARY, _NO_DAD, _DAD_FAILED, _DEPRECATED, _TENTATIVE = 0x1, 0x2, 0x8, 0x20, 0x40
_PERMANENT, _NO_PREFIX_ROUTE = 0x80, 0x200
_UNICAST, _UNREACHABLE, _REJECTING, _CLONED, _SCOPE_LINK = 1, 7, (6, 7, 8), 0x200, 253
_CLSACT_EGRESS, _NTF_PROXY, _TO_TABLE, _RULE_PRIORITY = 0xFFFFFFF3, 0x8, 1, 464
_ALREADY_GONE = (errno.ENOENT, errno.ESRCH, errno.ENODEV, errno.EADDRNOTAVAIL)
log = logging.getLogger(__name__)


@contextmanager
def explained(action: str, harmless: tuple[int, ...] = ()) -> Iterator[None]:
    """Puts the kernel's refusal into words, and logs a change that it has made."""
    try:
        yield
    except NetlinkError as error:
        if error.code not in harmless:
            raise ClatError(f"the kernel refused to {action}: {os.strerror(error.code)}") from None
    else:
        log.debug("netlink: %s", action)


class Netlink:
    def __init__(self) -> None:
        self._socket = IPRoute()
        if hasattr(self._socket, "asyncore"):  # pyroute2 0.9 reads this in nlm_request, but its IPRoute never sets it
            self._socket.status["nlm_generator"] = False

    def close(self) -> None:
        self._socket.close()

    def dump(self) -> Kernel:
        with explained("list its links and routes"):
            found = [_link(message) for message in self._socket.get_links()]
            # A name that cannot stand in a rule set is not one that we can use.
            links = {link.name: link for link in found if SAFE_INTERFACE.fullmatch(link.name)}
            names = {link.index: link.name for link in links.values()}
            addresses = [_address(message, names) for message in self._socket.get_addr()]
            routes = [
                _route(message, names)
                for family in _FAMILY.values()
                for message in self._socket.get_routes(family=family)
            ]
        if not links:  # pyroute2 0.7 gives up quietly if the calendar jumps while it waits
            raise ClatError("the kernel's list of links was cut short; try again")
        return Kernel(links, tuple(filter(None, addresses)), tuple(filter(None, routes)))

    def mark_device(self, index: int) -> None:
        with explained("set up the TUN"):
            self._socket.link("set", index=index, ifalias=OUR_ALIAS, flags=0, change=_IFF_MULTICAST)

    def set_device(self, index: int, mtu: int, is_up: bool) -> None:
        with explained(f"set the TUN {'up' if is_up else 'down'} with an MTU of {mtu}"):
            self._socket.link("set", index=index, mtu=mtu, state="up" if is_up else "down")

    def delete_device(self, index: int) -> None:
        with explained("delete the TUN", _ALREADY_GONE):
            self._socket.link("del", index=index)

    def delete_egress_filter(self, index: int, priority: int) -> None:
        with explained("detach the eBPF program", (errno.EINVAL, *_ALREADY_GONE)):
            self._request(tcmsg, rtnl.RTM_DELTFILTER, 0, [], index=index, parent=_CLSACT_EGRESS, info=priority << 16)

    def add_address(self, address: Address, index: int) -> None:
        with explained(f"add {address.value} to {address.interface}", (errno.EEXIST,)):
            self._change_address(rtnl.RTM_NEWADDR, NLM_F_CREATE | NLM_F_EXCL, address, index)

    def delete_address(self, address: Address, index: int) -> None:
        with explained(f"remove {address.value} from {address.interface}", _ALREADY_GONE):
            self._change_address(rtnl.RTM_DELADDR, 0, address, index)

    def add_proxy(self, proxy: Address, index: int) -> None:
        with explained(f"answer for {proxy.value.ip} on {proxy.interface}"):
            self._change_proxy(rtnl.RTM_NEWNEIGH, NLM_F_CREATE, proxy, index)

    def delete_proxy(self, proxy: Address, index: int) -> None:
        with explained(f"stop answering for {proxy.value.ip}", _ALREADY_GONE):
            self._change_proxy(rtnl.RTM_DELNEIGH, 0, proxy, index)

    def _change_proxy(self, kind: int, flags: int, proxy: Address, index: int) -> None:
        attributes = [("NDA_DST", str(proxy.value.ip))]
        self._request(ndmsg, kind, flags, attributes, family=AF_INET6, ifindex=index, flags=_NTF_PROXY)

    def add_ip_rule(self, rule: IpRule) -> None:
        with explained(f"add the rule {rule}", (errno.EEXIST,)):
            self._change_ip_rule(rtnl.RTM_NEWRULE, NLM_F_CREATE | NLM_F_EXCL, rule)

    def delete_ip_rule(self, rule: IpRule) -> None:
        with explained(f"remove the rule {rule}", _ALREADY_GONE):
            self._change_ip_rule(rtnl.RTM_DELRULE, 0, rule)

    def _change_ip_rule(self, kind: int, flags: int, rule: IpRule) -> None:
        attributes = [
            ("FRA_IIFNAME", rule.interface),
            ("FRA_TABLE", rule.table),
            ("FRA_PRIORITY", _RULE_PRIORITY),
        ]
        self._request(fibmsg, kind, flags, attributes, family=_FAMILY[rule.version], action=_TO_TABLE)

    def add_route(self, route: Route, index: int | None) -> None:
        # Appending never replaces someone else's route.
        with explained(f"add the route {route}", (errno.EEXIST,)):
            self._change_route(rtnl.RTM_NEWROUTE, NLM_F_CREATE | NLM_F_APPEND, route, index)

    def delete_route(self, route: Route, index: int | None) -> None:
        with explained(f"remove the route {route}", _ALREADY_GONE):
            self._change_route(rtnl.RTM_DELROUTE, 0, route, index)

    def _change_address(self, kind: int, flags: int, address: Address, index: int) -> None:
        value = address.value
        attributes: list[tuple[str, Any]] = [("IFA_LOCAL", str(value.ip)), ("IFA_ADDRESS", str(value.ip))]
        if value.version == 6:  # the prefix is ours alone, and its route is planned like any other
            attributes.append(("IFA_FLAGS", _NO_PREFIX_ROUTE | (0 if address.needs_dad else _NO_DAD)))
        family, length = _FAMILY[value.version], value.network.prefixlen
        self._request(ifaddrmsg, kind, flags, attributes, family=family, prefixlen=length, index=index)

    def _change_route(self, kind: int, flags: int, route: Route, index: int | None) -> None:
        destination = route.destination
        attributes = {
            "RTA_DST": destination.prefixlen and str(destination.network_address),
            "RTA_SRC": route.source and str(route.source.network_address),
            "RTA_GATEWAY": route.gateway and str(route.gateway),
            "RTA_PREFSRC": route.preferred_source and str(route.preferred_source),
            "RTA_OIF": index,
            "RTA_PRIORITY": route.metric,
            "RTA_TABLE": route.table,
            "RTA_METRICS": route.mtu and {"attrs": [("RTAX_MTU", route.mtu)]},
        }
        self._request(
            *(rtmsg, kind, flags, [(name, value) for name, value in attributes.items() if value]),
            family=_FAMILY[destination.version],
            dst_len=destination.prefixlen,
            src_len=route.source.prefixlen if route.source else 0,
            proto=route.protocol,
            scope=_SCOPE_LINK if index and not route.gateway and destination.version == 4 else 0,
            type=_UNICAST if index else _UNREACHABLE,
        )

    def _request(self, shape: Any, kind: int, options: int, attributes: list[tuple[str, Any]], **fields: int) -> Any:
        """Whole messages mean the same to every pyroute2 from 0.7 on; its keyword arguments do not."""
        message = shape()
        message.update(fields)
        message["attrs"] = [list(attribute) for attribute in attributes]
        return list(self._socket.nlm_request(message, msg_type=kind, msg_flags=NLM_F_REQUEST | NLM_F_ACK | options))


def _link(message: Any) -> Link:
    name, mtu, details = (
        message.get_attr("IFLA_IFNAME"),
        message.get_attr("IFLA_MTU"),
        message.get_attr("IFLA_LINKINFO"),
    )
    is_ethernet = message["ifi_type"] == _ARPHRD_ETHER
    return Link(
        name=str(name),
        index=message["index"],
        enabled=bool(message["flags"] & _IFF_UP),
        carrier=bool(message["flags"] & _IFF_LOWER_UP),
        mtu=mtu,
        ipv6_mtu=sysctl.read(f"ipv6/conf/{name}/mtu") or mtu,
        mac=bytes.fromhex(message.get_attr("IFLA_ADDRESS").replace(":", "")) if is_ethernet else b"",
        kind=(details and details.get_attr("IFLA_INFO_KIND")) or "",
        is_ours=message.get_attr("IFLA_IFALIAS") == OUR_ALIAS,
        accept_ra=sysctl.read(f"ipv6/conf/{name}/accept_ra") or 0,
        has_ipv6=sysctl.read(f"ipv6/conf/{name}/disable_ipv6") == 0,
    )


def _address(message: Any, names: dict[int, str]) -> Address | None:
    flags = message["flags"]
    if message["index"] not in names or message["family"] not in _FAMILY.values() or flags & _DAD_FAILED:
        return None
    if message["family"] == AF_INET:
        flags &= ~_TEMPORARY  # there the same bit marks a subnet's second address
    local = message.get_attr("IFA_LOCAL") or message.get_attr("IFA_ADDRESS")
    value = ip_interface(f"{local}/{message['prefixlen']}")
    return Address(
        names[message["index"]],
        value,
        *(bool(flags & bit) for bit in (_TENTATIVE, _DEPRECATED, _TEMPORARY, _PERMANENT)),
    )


def _route(message: Any, names: dict[int, str]) -> Route | None:
    if message["flags"] & _CLONED or message["type"] not in (_UNICAST, *_REJECTING):
        return None
    hop = (message.get_attr("RTA_MULTIPATH") or [message])[0]
    interface = names.get(hop.get_attr("RTA_OIF") or hop.get("oif")) if message["type"] == _UNICAST else None
    if message["type"] == _UNICAST and not interface:
        return None
    anywhere = "0.0.0.0" if message["family"] == AF_INET else "::"
    gateway, source, metrics = hop.get_attr("RTA_GATEWAY"), message.get_attr("RTA_SRC"), message.get_attr("RTA_METRICS")
    return Route(
        destination=ip_network((message.get_attr("RTA_DST") or anywhere, message["dst_len"]), strict=False),
        interface=interface,
        metric=message.get_attr("RTA_PRIORITY") or 0,
        table=message.get_attr("RTA_TABLE") or message["table"],
        mtu=metrics.get_attr("RTAX_MTU") if metrics else None,
        gateway=ip_address(gateway) if gateway else None,
        source=IPv6Network((source, message["src_len"]), strict=False) if source else None,
        protocol=message["proto"],
        preferred_source=ip_address(preferred) if (preferred := message.get_attr("RTA_PREFSRC")) else None,
    )
