"""Message formats, for clients and servers alike. Nothing here keeps state or does I/O."""
