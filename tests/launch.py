"""Starting Python in other processes, alone or as several ranks on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path


def start(*arguments, ranks=1, **environment):
    """`python <arguments>` in the checkout, under torchrun if there are several ranks."""
    launcher = []
    if ranks > 1:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        launcher = ["-m", "torch.distributed.run", "--nproc-per-node", ranks]
        launcher += ["--master-addr", "127.0.0.1", "--master-port", port]
    return subprocess.Popen(
        [sys.executable, *map(str, [*launcher, *arguments])],
        cwd=Path(__file__).parent.parent,
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def run(*arguments, ranks=1):
    """Wait for `start` to succeed, and return what it printed."""
    with start(*arguments, ranks=ranks) as process:
        out, err = process.communicate()
    assert process.returncode == 0, err
    return out
