"""Runs the proxy as a program of its own."""

import argparse
import asyncio
import logging
import signal
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from ipaddress import IPv6Address, IPv6Network, ip_interface, ip_network
from typing import Any, NoReturn

from dnsproxy.proxy import Proxy
from dnsproxy.settings import Endpoint, Network, Settings, read_endpoint, read_zone, split_port

POLL_EVERY = 1
_PRIVATE = tuple(map(ip_network, ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7")))
log = logging.getLogger(__name__)


class Refusal(Exception):
    def __init__(self, message: str, exit_status: int = 2) -> None:
        super().__init__(message)
        self.exit_status = exit_status


def add_arguments(parser: argparse.ArgumentParser) -> None:
    many: dict[str, Any] = {"action": "append", "default": []}
    parser.add_argument(
        "--listen", metavar="L", required=True, help="an address or interface, with :PORT or not", **many
    )
    parser.add_argument("--upstream", metavar="U", required=True, help="a server, like [2001:db8::53]:5353", **many)
    parser.add_argument("--pref64", metavar="PREFIX", help="the NAT64 prefix through which to reach IPv4 upstreams")
    parser.add_argument("--forward", metavar="ZONE=SERVER", help="send a zone to a local server", **many)
    parser.add_argument("--allow", metavar="PREFIX", help="clients besides private and on-link ones", **many)
    parser.add_argument(
        "--cache-bytes", metavar="N", type=int, default=Settings.cache_bytes, help="default: %(default)s"
    )
    parser.add_argument("--log-queries", action="store_true", help="log each query's name")


def _read(flag: str, text: str, read: Callable[[str], Any]) -> Any:
    try:
        return read(text)
    except ValueError as error:
        raise Refusal(f"{flag}: {text!r:.60} {error}") from None


def _prefix(text: str) -> Network:
    try:
        return ip_network(text)
    except ValueError:
        raise ValueError("is not a prefix; write it like 2001:db8::/96") from None


def _nat64_prefix(text: str) -> IPv6Network:
    if not isinstance(prefix := _prefix(text), IPv6Network) or prefix.prefixlen not in (32, 40, 48, 56, 64, 96):
        raise ValueError("is no NAT64 prefix; use an IPv6 /32, /40, /48, /56, /64 or /96")
    return prefix


def _over_ipv6(server: Endpoint, pref64: IPv6Network | None) -> Endpoint:
    """Embeds the address of an IPv4 server in the NAT64 prefix (RFC 6052 §2.2)."""
    if server.address.version == 6 or server.address.is_loopback:
        return server
    if not pref64:
        raise Refusal(f"the upstream {server} is IPv4, and there is no NAT64 prefix to reach it through; give --pref64")
    start = pref64.network_address.packed[: pref64.prefixlen // 8] + server.address.packed
    packed = start if len(start) == 16 else start[:8] + b"\0" + start[8:]
    return replace(server, address=IPv6Address(packed.ljust(16, b"\0")))


def _forwarding(text: str) -> tuple[str, Endpoint]:
    zone, _, server = text.partition("=")
    return read_zone(zone), read_endpoint(server)


def _listen_addresses(text: str) -> Iterator[tuple[Endpoint, Network]]:
    """Yields each address that `text` stands for now, with the network of its neighbours."""
    name, port = split_port(text)
    if ":" in name or name.replace(".", "").isdigit():
        endpoint = read_endpoint(text)
        yield endpoint, ip_network((endpoint.address, 64 if endpoint.address.version == 6 else 24), strict=False)
        return
    try:
        import netifaces
    except ImportError:
        raise ValueError(
            "is an interface name, which needs the netifaces library; install it, or give addresses"
        ) from None
    with suppress(ValueError):  # The interface may be gone for now.
        for family, entries in netifaces.ifaddresses(name).items():
            if family not in (socket.AF_INET, socket.AF_INET6):
                continue
            for entry in entries:
                mask = int(ip_interface(entry["netmask"].partition("/")[0]).ip).bit_count()
                own = ip_interface((entry["addr"].partition("%")[0], mask))
                yield Endpoint(own.ip, port, name), own.network


def _settings(arguments: argparse.Namespace) -> Settings:
    pref64 = arguments.pref64 and _read("--pref64", arguments.pref64, _nat64_prefix)
    listening: list[tuple[Endpoint, Network]] = []
    for text in arguments.listen:
        listening += _read("--listen", text, lambda each: list(_listen_addresses(each)))
    forwards = [_read("--forward", text, _forwarding) for text in arguments.forward]
    return Settings(
        listen=tuple(dict.fromkeys(endpoint for endpoint, _ in listening)),
        clients=(
            *_PRIVATE,
            *(near for _, near in listening),
            *(_read("--allow", text, _prefix) for text in arguments.allow),
        ),
        upstreams=tuple(
            dict.fromkeys(_over_ipv6(_read("--upstream", text, read_endpoint), pref64) for text in arguments.upstream)
        ),
        zones=tuple((zone, tuple(server for name, server in forwards if name == zone)) for zone in dict(forwards)),
        cache_bytes=max(0, arguments.cache_bytes),
        logs_queries=arguments.log_queries,
    )


def _interfaces(arguments: argparse.Namespace) -> set[str]:
    names = (split_port(text)[0] for text in arguments.listen)
    return {name for name in names if ":" not in name and not name.replace(".", "").isdigit()}


async def serve(arguments: argparse.Namespace) -> None:
    """Serves until SIGTERM or SIGINT. It raises Refusal if it cannot start."""
    settings, names, indexes = _settings(arguments), _interfaces(arguments), socket.if_nameindex()
    if missing := names - {name for _, name in indexes}:
        raise Refusal(f"there is no interface {min(missing)!r}; choose from {', '.join(name for _, name in indexes)}")
    ours = {(each.address, each.port) for each in settings.listen}
    if all((each.address, each.port) in ours for each in settings.upstreams):
        raise Refusal("the upstream is this proxy itself, which would be a loop; name another")
    proxy, stopped = Proxy(), asyncio.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(number, stopped.set)
    try:
        proxy.configure(settings)
        if proxy.problems:
            raise Refusal(next(iter(proxy.problems.values())), exit_status=1)
        log.info("answering on %s", ", ".join(map(str, settings.listen)) or "no address yet")
        while not stopped.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(stopped.wait(), POLL_EVERY if names else None)
            proxy.configure(_settings(arguments))
            earlier, indexes = indexes, socket.if_nameindex()
            for _, name in set(indexes) - set(earlier):
                proxy.reopen(name)
    finally:
        proxy.close()


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise Refusal(f"{message}; see --help")


def main(words: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="python -m dnsproxy", description="A caching DNS proxy that asks upstream over IPv6.")
    add_arguments(parser)
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    try:
        asyncio.run(serve(parser.parse_args(words)))
    except Refusal as refusal:
        print(f"dnsproxy: {refusal}", file=sys.stderr)
        return refusal.exit_status
    return 0
