import pytest

from clat.agent import startup
from clat.config.schema import Config
from clat.errors import ClatError
from clat.kernel.mirror import dump_links


@pytest.mark.parametrize(
    ("name", "details", "message"),
    [
        ("clat", {"is_ours": True}, "an agent is already running in this network namespace, on clat"),
        ("clat", {}, "clat is another program's device"),
        ("old", {"is_ours": True, "carrier": False}, "an earlier agent left the device old"),
    ],
)
def test_a_device_in_the_way_refuses_the_start(kernel, monkeypatch, name, details, message):
    monkeypatch.setattr(startup, "find_program", lambda name: name)
    startup.check_host(Config(), dump_links())
    kernel.add_link(name, **details)
    with pytest.raises(ClatError, match=message):
        startup.check_host(Config(), dump_links())


def test_a_missing_nft_refuses_the_start(kernel, monkeypatch):
    monkeypatch.setattr(startup, "find_program", lambda name: None)
    with pytest.raises(ClatError, match="the program nft is missing; install nftables"):
        startup.check_host(Config(), dump_links())
