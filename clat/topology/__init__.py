"""One planner a role: Config and Facts in, Plan out."""
