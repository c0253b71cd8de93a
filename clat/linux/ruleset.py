"""The planned Firewall in nft's language."""

from clat.model.plan import Firewall


def render(table: str, firewall: Firewall) -> str:
    device = f'"{firewall.device}"'
    return f"""table {table} {{
        chain input {{
            type filter hook input priority filter
            iifname {device} ct state established,related accept
            iifname {device} counter drop
        }}
        chain forward {{
            type filter hook forward priority filter
            ct state established,related accept
            oifname {device} meta nfproto ipv6 counter drop
            iifname {device} meta nfproto ipv4 counter drop
        }}
    }}
    """
