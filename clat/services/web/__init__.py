"""The read-only status page, and Prometheus metrics."""
