"""Plain, frozen values that every layer shares: what is known of the kernel and the provider, and what is wrong."""
