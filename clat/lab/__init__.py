"""Test networks in namespaces. The peers are third-party programs, and the lab drives `clat` as a user does."""
