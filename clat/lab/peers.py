"""Starts the programs that stand in for the rest of the world."""

import shutil
import sys
from pathlib import Path
from subprocess import Popen

from clat.lab.network import Host, program, wait_for

Process = Popen[bytes]


def stop(process: Process) -> None:
    process.terminate()
    process.wait(10)


def wait_for_port(host: Host, protocol: str, port: int) -> None:
    def is_open() -> bool:
        with host.entered():
            tables = [Path(f"/proc/thread-self/net/{protocol}{family}").read_text() for family in ("", "6")]
        rows = [line.split() for table in tables for line in table.splitlines()[1:]]
        return any(row[1].endswith(f":{port:04X}") and (protocol == "udp" or row[3] == "0A") for row in rows)

    wait_for(is_open, f"{protocol} port {port} on {host.name}; see the logs in {host.folder}")


def start_script(host: Host, name: str, *arguments: object) -> Process:
    return host.start(sys.executable, "-I", Path(__file__).with_name(f"{name}.py"), *arguments, log=name)


def unconfined(host: Host, name: str) -> str:
    """Returns a copy of a program, because AppArmor lets the original read only the system's configuration files."""
    copy = host.folder / name
    return str(copy) if copy.exists() else shutil.copy(program(name), str(copy))


def start_server(host: Host) -> None:
    start_script(host, "server")
    wait_for_port(host, "tcp", 80)


def start_tayga(host: Host, device: str, settings: str) -> Process:
    config = host.write(f"{device}.conf", f"tun-device {device}\n{settings}\n")
    host.run("tayga", "--config", config, "--mktun")
    host.ip(f"link set {device} up")
    process = host.start("tayga", "--config", config, "--nodetach")
    wait_for(lambda: "LOWER_UP" in host.run("ip", "link", "show", device), f"tayga on {host.name}")
    return process
