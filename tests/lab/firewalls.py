"""Real firewalls on a lab host. They see private copies of their settings and of /run, and cannot load a module."""

import re
import shutil
from pathlib import Path

from clat.lab.network import require, wait_for

_BUS = """<busconfig><listen>unix:path=/run/dbus/system_bus_socket</listen><auth>EXTERNAL</auth>
<policy context="default"><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>
"""
# dockerd 20 installs these for its default bridge and one published port. With IPv6, ip6tables gets the same filter.
_DOCKER = """
for tables in iptables ip6tables; do
$tables-restore <<END
*filter
:FORWARD DROP
:DOCKER -
:DOCKER-ISOLATION-STAGE-1 -
:DOCKER-ISOLATION-STAGE-2 -
:DOCKER-USER -
-A FORWARD -j DOCKER-USER
-A FORWARD -j DOCKER-ISOLATION-STAGE-1
-A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
-A FORWARD -o docker0 -j DOCKER
-A FORWARD -i docker0 ! -o docker0 -j ACCEPT
-A FORWARD -i docker0 -o docker0 -j ACCEPT
-A DOCKER-ISOLATION-STAGE-1 -i docker0 ! -o docker0 -j DOCKER-ISOLATION-STAGE-2
-A DOCKER-ISOLATION-STAGE-1 -j RETURN
-A DOCKER-ISOLATION-STAGE-2 -o docker0 -j DROP
-A DOCKER-ISOLATION-STAGE-2 -j RETURN
-A DOCKER-USER -j RETURN
COMMIT
END
done
iptables -A DOCKER -d 172.17.0.2 ! -i docker0 -o docker0 -p tcp --dport 80 -j ACCEPT
iptables -t nat -N DOCKER
iptables -t nat -A PREROUTING -m addrtype --dst-type LOCAL -j DOCKER
iptables -t nat -A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE
iptables -t nat -A DOCKER -i docker0 -j RETURN
iptables -t nat -A DOCKER ! -i docker0 -p tcp --dport 8080 -j DNAT --to-destination 172.17.0.2:80
"""
_NFT = """table inet mine {
    chain input {
        type filter hook input priority filter; policy drop
        ct state vmap { established : accept, related : accept, invalid : drop }
        iif lo accept
        icmpv6 type { nd-router-advert, nd-neighbor-solicit, nd-neighbor-advert } accept
    }
    chain forward { type filter hook forward priority filter; policy drop; }
}
table inet asleep { flags dormant; chain input { type filter hook input priority filter; policy drop; }; }"""


class Firewalls:
    def __init__(self, host):
        self._host = host
        private = host.folder / "private"
        for folder in "run/dbus", "log":
            (private / folder).mkdir(parents=True)
        for name in "ufw", "firewalld":
            shutil.copytree(f"/etc/{name}", private / name)
        defaults = re.sub(r"(?m)^(IPT_SYSCTL|IPT_MODULES)=.*", r"\1=", Path("/etc/default/ufw").read_text())
        (private / "ufw-defaults").write_text(defaults)
        self._mounts = f"""
            mount --bind {private}/ufw /etc/ufw
            mount --bind {private}/ufw-defaults /etc/default/ufw
            mount --bind {private}/firewalld /etc/firewalld
            mount --bind {private}/log /var/log
            mount --bind {private}/run /run
            mount --bind -o ro /proc/sys /proc/sys
            [ ! -e /sbin/modprobe ] || mount --bind /bin/true /sbin/modprobe
            unset DBUS_SYSTEM_BUS_ADDRESS
            PATH=$PATH:/usr/sbin:/sbin
        """

    def _words(self, script):
        return "unshare", "--mount", "--propagation", "private", "sh", "-ec", self._mounts + script

    def run(self, script, check=True):
        return self._host.run(*self._words(script), check=check)

    def ufw(self):
        require("ufw")
        self.run("ufw --force enable")

    def firewalld(self):
        require("firewalld", "dbus-daemon")
        bus = self._host.write("bus.conf", _BUS)
        self._host.start(*self._words(f"exec dbus-daemon --nofork --config-file={bus}"), log="dbus")
        wait_for((self._host.folder / "private/run/dbus/system_bus_socket").exists, "D-Bus")
        self._host.start(*self._words("exec firewalld --nofork --nopid --log-target console"), log="firewalld")
        wait_for(lambda: self.run("firewall-cmd --state", check=False) == "running\n", "firewalld", 60)

    def docker(self):
        self.run(_DOCKER)

    def nft(self):
        self._host.nft(_NFT)
