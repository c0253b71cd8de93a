"""The kernel's interfaces: netlink, nftables, sysctl and capabilities."""
