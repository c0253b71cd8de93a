"""Relays packets between TUNs in two namespaces, which makes a link without Ethernet headers.

Usage: `raw_link.py NAMESPACE DEVICE NAMESPACE DEVICE`
"""

import ctypes
import os
import select
import sys
from contextlib import suppress

from clat.datapath.tun import Tun


def _end(namespace: str, device: str) -> int:
    ctypes.CDLL(None).setns(os.open(f"/run/netns/{namespace}", os.O_RDONLY), 0)
    return Tun(device).fd


def main(*words: str) -> None:
    one, other = _end(*words[:2]), _end(*words[2:])
    while True:
        for ready in select.select([one, other], [], [])[0]:
            with suppress(OSError):
                os.write(other if ready == one else one, os.read(ready, 1 << 17))


if __name__ == "__main__":
    main(*sys.argv[1:])
