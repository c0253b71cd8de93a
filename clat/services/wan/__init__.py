"""The uplink's clients: router advertisements, DHCPv6, NAT64 prefix discovery, DAD and probes."""
