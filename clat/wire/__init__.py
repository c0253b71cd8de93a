"""Protocols without I/O: each takes bytes and the time, and says what to send and when to call again."""
