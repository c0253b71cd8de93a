import socket
import subprocess
import sys

import pytest

from tests.dnsproxy.support import free_port


@pytest.mark.parametrize("program", [("clat", "dns"), ("dnsproxy",)])
@pytest.mark.parametrize(
    ("listen", "upstream", "status", "message"),
    [
        ("127.0.0.1:{}", "192.0.2.53", 2, "no NAT64 prefix"),
        ("127.0.0.1:{}", "127.0.0.1:{}", 2, "loop"),
        ("127.0.0.1:{}", "[::1]:0", 2, "no valid port"),
        ("eth77:{}", "::1", 2, "no interface 'eth77'"),
        ("127.0.0.1:{}", "::1", 1, "(process "),
    ],
)
def test_refusals(program, listen, upstream, status, message):
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", port := free_port()))
        words = "--listen", listen.format(port), "--upstream", upstream.format(port)
        done = subprocess.run([sys.executable, "-m", *program, *words], capture_output=True, text=True, timeout=30)
    assert (done.returncode, done.stderr.count("\n")) == (status, 1)
    assert message in done.stderr
