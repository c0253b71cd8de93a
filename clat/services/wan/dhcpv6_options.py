"""Which options the DHCPv6 client puts into each message (RFC 9915 §18.2)."""

from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv6Network

from clat.model.learned import Lease
from clat.services.wan.dhcpv6_lease import usable_leases
from clat.wire import dhcpv6 as wire
from clat.wire.dhcpv6 import Message, MessageType, Option


@dataclass(frozen=True)
class Identity:
    """Who the client is, and what it asks for."""

    duid: bytes
    iaid: int = 1  # The IA_NA and the IA_PD have the same IAID.
    length_hint: int | None = None  # The prefix length to ask for (RFC 8168).
    wants_pref64: bool = False


def client_options(
    message_type: MessageType,
    identity: Identity,
    elapsed_time: int,
    lease: Lease,
    advertise: Message | None,
    previous_prefixes: list[IPv6Network],
) -> Iterator[Option]:
    """Yields the options of one message.

    A Request names the server and the leases of `advertise`, if there is one. All other messages name those of
    `lease`. A Solicit asks for `previous_prefixes` if no prefix is held.
    """
    if message_type == MessageType.REQUEST and advertise:
        server_duid = advertise.options[wire.OPTION_SERVERID]
        addresses = [each.prefix for each in usable_leases(advertise.ia(wire.OPTION_IA_NA, identity.iaid))]
        prefixes = [each.prefix for each in usable_leases(advertise.ia(wire.OPTION_IA_PD, identity.iaid))]
    else:
        server_duid = lease.server
        addresses = [each.prefix for each in lease.addresses]
        prefixes = [each.prefix for each in lease.delegations]
    if message_type == MessageType.SOLICIT:
        prefixes = prefixes or list(previous_prefixes)
        if identity.length_hint:
            prefixes.append(IPv6Network((0, identity.length_hint)))

    yield wire.OPTION_CLIENTID, identity.duid
    if message_type in (MessageType.REQUEST, MessageType.RENEW, MessageType.RELEASE):
        yield wire.OPTION_SERVERID, server_duid
    yield wire.OPTION_ELAPSED_TIME, elapsed_time.to_bytes(2)
    if message_type != MessageType.RELEASE:
        yield wire.OPTION_ORO, b"".join(code.to_bytes(2) for code in _requested_options(message_type, identity))
    if message_type == MessageType.SOLICIT:
        yield wire.OPTION_RAPID_COMMIT, b""
    if message_type in (MessageType.SOLICIT, MessageType.REQUEST):
        yield wire.OPTION_RECONF_ACCEPT, b""
    if message_type == MessageType.INFORMATION_REQUEST:
        return
    for code, leases in (wire.OPTION_IA_NA, addresses), (wire.OPTION_IA_PD, prefixes):
        # An empty IA asks the server for a lease, which a Release must not do.
        if leases or message_type != MessageType.RELEASE:
            yield wire.client_ia(code, identity.iaid, leases)


def _requested_options(message_type: MessageType, identity: Identity) -> list[int]:
    codes = [wire.OPTION_DNS_SERVERS, wire.OPTION_V6_PCP_SERVER]
    if identity.wants_pref64:
        codes.append(wire.OPTION_V6_PREFIX64)
    if message_type == MessageType.INFORMATION_REQUEST:
        codes += [wire.OPTION_INFORMATION_REFRESH_TIME, wire.OPTION_INF_MAX_RT]
    else:
        codes += [wire.OPTION_PD_EXCLUDE, wire.OPTION_SOL_MAX_RT]
    return codes
