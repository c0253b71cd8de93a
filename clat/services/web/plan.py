"""Where the status page listens: never on the uplink."""

from dataclasses import replace
from ipaddress import ip_address

from clat.config.schema import Config
from clat.model.kernel import Kernel
from clat.model.plan import Web
from dnsproxy.settings import Endpoint


def plan_web(config: Config, kernel: Kernel, wan: str | None) -> Web:
    if not (wanted := config.web.listen):
        return Web()
    if wanted.address.is_loopback:
        return Web(((wanted, 0),))
    if wanted.address.is_unspecified:  # stands for every place where it may be
        found = [each for each in kernel.addresses if each.interface in config.lan and not each.temporary]
        loopback = Endpoint(ip_address("127.0.0.1" if wanted.address.version == 4 else "::1"), wanted.port)
        places = [(loopback, 0)]
    else:
        found, places = [each for each in kernel.addresses if each.value.ip == wanted.address], []
    for each in found:
        if each.interface not in (wan, config.device):
            places.append(
                (replace(wanted, address=each.value.ip, interface=each.interface), kernel.links[each.interface].index)
            )
    if places:
        return Web(tuple(places))
    return Web(problem=f"{wanted.address} is {'on the uplink' if found else 'no address of ours'}; listen on a LAN's")
