"""The kernel's interfaces: netlink, nftables, sysctl and capabilities."""

from clat.kernel.slim import skip_front_page

skip_front_page("pyroute2")
