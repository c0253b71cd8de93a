"""Finds out what other people's firewalls drop of the traffic that a gateway needs. It changes none of them."""
