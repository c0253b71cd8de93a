"""The benchmark: contestants take turns on one gateway, and only ratios within a run mean anything."""
