"""TOML and flags to a frozen Config, or an error that names the cure."""
