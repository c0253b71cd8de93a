"""OpenWrt, where the agent is the netifd protocol `464xlat`."""
