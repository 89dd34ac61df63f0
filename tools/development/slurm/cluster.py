"""Start SLURM on three test hosts, or on this one alone.

Each host is a set of namespaces with its own name, address and slurmd. They hang on a bridge in the check's own network
namespace, so none of their traffic can leave it, and all of it vanishes when the check ends.
"""

from __future__ import annotations

import os
import secrets
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

HOSTS = {f"node{number}": f"10.77.0.{10 + number}" for number in (1, 2, 3)}
_LOGIN, _LOGIN_ADDRESS = "login", "10.77.0.1"


def output(*command: object) -> str:
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, stdin=subprocess.DEVNULL
    ).stdout.strip()


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 300
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"slurm_check: timed out waiting until {what}")
        time.sleep(0.2)


def _shell(script: str, *prefix: object) -> None:
    subprocess.run([*map(str, prefix), "sh", "-ec", script], check=True)


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Cluster:
    def __init__(self, folder: Path, stack: ExitStack, several: bool) -> None:
        self._folder, self._stack, self.several = folder, stack, several
        self._anchors: dict[str, int] = {}  # the process that holds each host's namespaces
        self.hosts = HOSTS if several else {socket.gethostname().split(".")[0]: "127.0.0.1"}

    def _start(self, name: str, *command: object) -> subprocess.Popen:
        log = self._stack.enter_context((self._folder / f"{name}.log").open("a"))
        process = subprocess.Popen(list(map(str, command)), stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        self._stack.enter_context(process)
        self._stack.callback(process.terminate)
        return process

    def on(self, host: str) -> list[object]:
        """What to put before a command to run it on a host."""
        return (
            ["nsenter", "--target", self._anchors[host], "--net", "--uts", "--mount", f"--wd={Path.cwd()}"]
            if self.several
            else []
        )

    def _make_hosts(self) -> None:
        names = "".join(
            f"{address} {host}\n"
            for host, address in ({"localhost": "127.0.0.1", _LOGIN: _LOGIN_ADDRESS} | HOSTS).items()
        )
        (self._folder / "hosts").write_text(names)
        subprocess.run(["mount", "--bind", self._folder / "hosts", "/etc/hosts"], check=True)
        _shell(
            f"hostname {_LOGIN}; ip link set lo up; ip link add switch up type bridge; "
            f"ip addr add {_LOGIN_ADDRESS}/24 dev switch"
        )
        for host, address in HOSTS.items():
            anchor = self._anchors[host] = self._start(
                host, "unshare", "--net", "--uts", "--mount", "sleep", "infinity"
            ).pid
            wait_until(lambda anchor=anchor: psutil.Process(anchor).name() == "sleep", f"{host} exists")
            _shell(f"ip link add {host} master switch up type veth peer name eth0 netns {anchor}")
            own = f"ip link set lo up; ip addr add {address}/24 dev eth0; ip link set eth0 up"
            own += "; mount -t tmpfs none /dev/shm"
            _shell(f"hostname {host}; {own}", *self.on(host))

    def _configure(self) -> None:
        folder = self._folder
        first, address = next(iter(self.hosts.items()))
        settings = {
            "ClusterName": "check",
            "SlurmctldHost": f"{_LOGIN}({_LOGIN_ADDRESS})" if self.several else f"{first}({address})",
            "SlurmctldPort": _free_port(),
            "SlurmdPort": _free_port(),
            "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
            # A requeued job has to wait for its old credential to expire.
            "AuthInfo": f"socket={folder / 'munge.socket'},cred_expire=5",
            "ProctrackType": "proctrack/linuxproc",
            "TaskPlugin": "task/none",
            "SelectType": "select/cons_tres",
            "SlurmdParameters": "config_overrides",
            "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
            "PreemptType": "preempt/partition_prio",
            "PreemptMode": "REQUEUE",
            "KillWait": 5,
            "StateSaveLocation": folder / "state",
            "SlurmdSpoolDir": folder / "spool-%n",
            "TmpFS": folder / "tmp-%n",
            "SlurmctldPidFile": folder / "slurmctld.pid",
            "SlurmdPidFile": folder / "slurmd-%n.pid",
        }
        lines = [f"{name}={value}" for name, value in settings.items()]
        lines += [f"NodeName={host} NodeAddr={address} CPUs=2" for host, address in self.hosts.items()]
        lines += [
            "PartitionName=main Nodes=ALL Default=YES GraceTime=120",
            "PartitionName=urgent Nodes=ALL PriorityTier=9",
        ]
        (folder / "slurm.conf").write_text("\n".join([*lines, ""]))
        os.environ |= {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "OMPI_MCA_pml": "ob1",
            "PMIX_MCA_gds": "hash",  # the hosts share a disk, so keep PMIx's store out of files
            "OMPI_MCA_mpi_yield_when_idle": "1",
        }
        os.environ.update(OMPI_MCA_btl="self,tcp" if self.several else "self,vader")

    def boot(self, host: str, *flags: str) -> None:
        (self._folder / f"tmp-{host}").mkdir(exist_ok=True)
        self._start(f"slurmd-{host}", *self.on(host), "slurmd", "-D", "-N", host, *flags)

    def kill(self, host: str) -> None:
        """End every process on one of the test hosts, all of which this check has started."""
        network = Path(f"/proc/{self._anchors[host]}/ns/net").readlink()
        for pid in set(psutil.pids()) - {self._anchors[host]}:
            with suppress(OSError):
                if Path(f"/proc/{pid}/ns/net").readlink() == network:
                    os.kill(pid, signal.SIGKILL)
        for name in ("spool", "tmp"):  # what the dead processes leave there would block the job's next start
            shutil.rmtree(self._folder / f"{name}-{host}", ignore_errors=True)

    def start(self) -> None:
        if self.several:
            self._make_hosts()
        self._configure()
        key = self._folder / "munge.key"
        key.touch(0o600)
        key.write_bytes(secrets.token_bytes(256))
        files = [f"--{name}-file={self._folder / f'munge.{name}'}" for name in ("key", "pid", "seed")]
        self._start("munged", "munged", "-F", "--force", f"--socket={self._folder / 'munge.socket'}", *files)
        wait_until((self._folder / "munge.socket").exists, "munged listens")
        self._start("slurmctld", "slurmctld", "-D")
        for host in self.hosts:
            self.boot(host)
        wait_until(lambda: output("sinfo", "-h", "-p", "main", "-o", "%T") == "idle", "the hosts are idle")


@contextmanager
def running_cluster(folder: Path, several: bool) -> Iterator[Cluster]:
    with ExitStack() as stack:
        cluster = Cluster(folder, stack, several)
        cluster.start()
        try:
            yield cluster
        finally:
            output("scancel", "--user", os.getuid())
            wait_until(lambda: not output("squeue", "-h"), "the queue is empty")
