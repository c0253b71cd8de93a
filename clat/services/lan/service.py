"""Runs one advertiser for each LAN that the Plan has something to say to."""

from clat.kernel.system import now
from clat.model.plan import Interface, RaConfig
from clat.services.drivers import Driver, Reports
from clat.services.lan.advertiser import Advertiser
from clat.services.sockets import neighbour_socket
from clat.wire import nd


class Advertisers:
    def __init__(self, reports: Reports) -> None:
        self._reports = Reports(lambda: None, reports.malformed)
        self._running: dict[Interface, tuple[Advertiser, Driver]] = {}

    def apply(self, adverts: tuple[RaConfig, ...]) -> None:
        """A LAN that is no longer served is told so."""
        for port in self._running.keys() - {advert.port for advert in adverts}:
            advertiser, driver = self._running.pop(port)
            driver.send(advertiser.farewell(now()))
            driver.close()
        for advert in adverts:
            if advert.port not in self._running:
                advertiser, own = Advertiser(advert, now()), neighbour_socket(advert.port, nd.ROUTER_SOLICITATION)
                self._running[advert.port] = advertiser, Driver("rs", advertiser, advert.port, self._reports, own)
            advertiser, driver = self._running[advert.port]
            advertiser.update(advert, now())
            driver.step()
