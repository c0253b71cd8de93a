"""The TUN device is persistent, so that forwarding goes on while no agent holds it."""

import errno
import fcntl
import os
import struct

from clat.errors import ClatError

# _IOW() has another direction bit on these architectures (asm/ioctl.h).
_WRITE = 0x80000000 if os.uname().machine.startswith(("mips", "ppc", "powerpc", "sparc", "alpha")) else 0x40000000
_SET_INTERFACE, _SET_PERSIST, _SET_OFFLOAD = (_WRITE | 0x045400 | number for number in (202, 203, 208))
_IFF_TUN, _IFF_NO_PI, _IFF_VNET_HDR = 0x0001, 0x1000, 0x4000
_CHECKSUM_AND_TCP, _UDP_SEGMENTS = 0x0F, 0x60


class Tun:
    def __init__(self, name: str) -> None:
        self.name = name
        try:
            self.fd = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        except OSError as error:
            raise ClatError(f"cannot open /dev/net/tun ({error.strerror}); load the tun module") from None
        try:
            self.connect()
        except OSError as error:
            raise ClatError(f"cannot use the device {name} ({error.strerror}); set `device` to a free name") from None

    def connect(self) -> None:
        """Creates or adopts the device. The same descriptor serves again after someone deleted it."""
        request = struct.pack("16sH22x", self.name.encode(), _IFF_TUN | _IFF_NO_PI | _IFF_VNET_HDR)
        fcntl.ioctl(self.fd, _SET_INTERFACE, request)
        self._is_persistent = False
        try:
            fcntl.ioctl(self.fd, _SET_OFFLOAD, _CHECKSUM_AND_TCP | _UDP_SEGMENTS)
        except OSError as error:
            if error.errno != errno.EINVAL:  # Kernels before 6.2 do not know UDP segmentation on a TUN.
                raise
            fcntl.ioctl(self.fd, _SET_OFFLOAD, _CHECKSUM_AND_TCP)

    def persist(self) -> None:
        if not self._is_persistent:
            fcntl.ioctl(self.fd, _SET_PERSIST, 1)
            self._is_persistent = True
