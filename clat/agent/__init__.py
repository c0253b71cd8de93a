"""The event loop: socket drivers, the reconciler and what they report."""
