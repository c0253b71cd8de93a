"""The benchmark: contestants take turns, and only ratios within a run mean anything."""
