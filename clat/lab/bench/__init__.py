"""The benchmark. The contestants are measured in turn, and only the ratios within one run are meaningful."""
