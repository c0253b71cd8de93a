"""Test networks in namespaces, with peers that others wrote. The lab drives `clat` as a user does."""
