"""The IPv6 router of the LANs: addresses, routes and router advertisements."""
