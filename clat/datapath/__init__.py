"""Where packets meet the translator: the TUN, the eBPF program in front of it, and capture files."""
