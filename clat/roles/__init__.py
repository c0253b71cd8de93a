"""Each role is a list of services and a function for packets. choose.py finds the one that is configured."""
