"""The DNS proxy for the LANs."""
