"""The planned Firewall in nft's language."""

from clat.model.plan import Firewall


def render(table: str, firewall: Firewall) -> str:
    device = f'"{firewall.device}"'
    untracked = "".join(f"ip6 daddr {prefix} notrack\nip6 saddr {prefix} notrack\n" for prefix in firewall.untracked)
    return f"""table {table} {{
        chain untrack {{
            type filter hook prerouting priority -450
            {untracked}
        }}
        chain input {{
            type filter hook input priority filter
            iifname {device} ct state established,related accept
            iifname {device} counter drop
        }}
        chain forward {{
            type filter hook forward priority filter
            oifname {device} tcp flags syn tcp option maxseg size set rt mtu
            iifname {device} tcp flags syn tcp option maxseg size set rt mtu
            ct state established,related accept
            oifname {device} meta nfproto ipv6 ct state untracked accept
            oifname {device} meta nfproto ipv6 counter drop
            iifname {device} meta nfproto ipv4 counter drop
        }}
    }}
    """
