import os
import socket
import subprocess
import sys

import pytest


@pytest.fixture(scope="session")
def torchrun():
    """Run a script or ``-m module`` in two processes on loopback, and return what they printed."""

    def run(*arguments):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
        interface = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
        done = subprocess.run(
            [sys.executable, *launcher, f"--master-port={port}", *map(str, arguments)],
            env=os.environ | interface | {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""},
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert done.returncode == 0 and "FutureWarning" not in done.stderr, done.stderr
        return done.stdout

    return run
