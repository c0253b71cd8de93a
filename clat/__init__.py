"""IPv4 for every device on an IPv6-only line (464XLAT)."""

__version__ = "1.0.0"
