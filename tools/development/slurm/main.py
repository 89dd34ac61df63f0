"""Start a real SLURM on three test hosts, and put the templates through it.

It needs root, Debian's slurm-wlm, munge and iproute2, and an environment on the system's Open MPI.
With the names of some checks as arguments, it makes only those.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from development.slurm.checks import CHECKS, install_launchers, reference_run
from development.slurm.cluster import running_cluster

_UNSHARE, _INSIDE = ["unshare", "--net", "--uts", "--mount"], "SLURM_CHECK_OUTER_NETWORK"


def has_own_namespaces() -> bool:
    """Start again inside namespaces of our own, if the machine allows them."""
    network = str(Path("/proc/self/ns/net").readlink())
    if os.environ.get(_INSIDE, network) != network:
        return True
    probe = "ip link add one type bridge && ip link add two type veth peer name three && mount -t tmpfs none /dev/shm"
    if subprocess.run([*_UNSHARE, "sh", "-c", probe], capture_output=True).returncode == 0:
        os.execvpe("unshare", [*_UNSHARE, sys.executable, *sys.argv], os.environ | {_INSIDE: network})
    print("slurm_check: network namespaces are not allowed here, so all jobs run on one host", flush=True)
    return False


def main() -> None:
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    os.environ.pop("FLOWGC_HOME", None)
    install_launchers()
    several = has_own_namespaces()
    with tempfile.TemporaryDirectory(prefix="slurm") as name:
        os.chdir(name)
        Path(name).chmod(0o755)
        try:
            with running_cluster(Path(name), several) as cluster:
                reference_run()
                for check in CHECKS:
                    if check.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                        check(cluster)
        except SystemExit:
            for log in sorted(Path(name).glob("*.log"), key=lambda path: path.stat().st_mtime)[-7:]:
                print(f"--- {log.name}", *log.read_text(errors="replace").splitlines()[-20:], sep="\n")
            raise
