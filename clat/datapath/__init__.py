"""Packets reach the translator from here: from the TUN, with the eBPF program in front of it, or from captures."""
