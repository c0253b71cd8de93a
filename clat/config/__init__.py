"""Turns TOML and flags into a frozen Config, or into an error that says what to write instead."""
