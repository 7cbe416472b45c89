"""A one-node Ray cluster that reaches nothing but loopback. Run as a script, it is the head."""

import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

# For the head and for every driver that joins it.
LOOPBACK_ONLY = {
    # Otherwise Ray finds its own address by opening a socket towards a public DNS server.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    # Given no token, Ray would make one and leave it in the user's home folder.
    "RAY_AUTH_MODE": "token",
    "RAY_AUTH_TOKEN": secrets.token_hex(32),
}


@contextmanager
def ray_cluster():
    """Yields the cluster's address and the head's process ID."""
    with tempfile.TemporaryDirectory(prefix="ray") as folder:  # short: it holds Unix sockets
        head = subprocess.Popen(
            [sys.executable, __file__, folder],
            env=os.environ | LOOPBACK_ONLY | {"PYTHONPATH": str(Path(__file__).parents[2])},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        try:
            address = head.stdout.readline().strip()
            assert address.startswith("127.0.0.1:"), address
            yield address, head.pid
        finally:
            head.communicate(timeout=120)


def serve(folder):
    import ray
    from ray._private.node import Node

    # With the dashboard and usage statistics off, the dashboard's process still starts and asks
    # the clouds' metadata addresses where it runs. No setting prevents that process.
    assert hasattr(Node, "start_api_server"), "check how this Ray starts its dashboard"
    Node.start_api_server = lambda *_, **__: None
    context = ray.init(
        "local",
        num_cpus=2,
        num_gpus=0,
        resources={"TPU": 0},  # looking a TPU up asks Google's metadata server
        include_dashboard=False,
        object_store_memory=80 * 2**20,
        log_to_driver=False,
        logging_level="ERROR",
        _node_ip_address="127.0.0.1",
        _temp_dir=folder,
    )
    print(context.address_info["gcs_address"], flush=True)
    sys.stdin.read()
    ray.shutdown()


if __name__ == "__main__":
    sys.path.pop(0)  # the workers inherit the path, and this folder's names would hide packages
    serve(sys.argv[1])
