"""Tells that something changed in the kernel. What changed is left to a fresh dump."""

import asyncio
import errno
import socket
from collections.abc import Callable

_NETLINK_NETFILTER = 12
# RTNLGRP_LINK, _TC, _IPV4_IFADDR, _IPV4_ROUTE, _IPV4_RULE; the last three for IPv6; both _NETCONF
ROUTING = socket.NETLINK_ROUTE, (1, 4, 5, 7, 8, 9, 11, 19, 24, 25)
RULE_SETS = _NETLINK_NETFILTER, (7,)  # NFNLGRP_NFTABLES
_BATCH = 256


def watch(events: tuple[int, tuple[int, ...]], changed: Callable[[], None]) -> None:
    protocol, groups = events
    listener = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol)
    listener.bind((0, sum(1 << group - 1 for group in groups)))

    def drain() -> None:
        for _ in range(_BATCH):
            try:
                listener.recv(1)
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    break
        changed()

    asyncio.get_running_loop().add_reader(listener, drain)
