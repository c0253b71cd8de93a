"""The CLAT: its mappings, its routes and the NAT in front of it."""
