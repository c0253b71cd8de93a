"""A caching DNS proxy (RFC 5625) that relays messages as bytes. It stands alone: `python -m dnsproxy --help`."""
