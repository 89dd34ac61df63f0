"""Start a real one-node SLURM on loopback, and put the templates in jobs/ through it.

It needs root, Debian's slurm-wlm and munge, and an environment on the system's Open MPI.
"""

from __future__ import annotations

import os
import re
import secrets
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
import numpy as np

ROOT = Path(__file__).resolve().parent.parent
RUN_FILE = "size = 16\nbeta = 2\nm0 = 0.1\ndomain = 4\nblock = 4\nthermalize = 20\nsteps = 600\nsave_every = 100\n"
PROGRESS = "thermalising"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def output(*command: object) -> str:
    return subprocess.run(list(map(str, command)), capture_output=True, text=True).stdout.strip()


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 180
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"slurm_check: timed out waiting until {what}")
        time.sleep(0.1)


def expect(condition: object, what: str) -> None:
    if not condition:
        raise SystemExit(f"slurm_check: it is not so that {what}")
    print(f"slurm_check: {what}", flush=True)


@contextmanager
def cluster(folder: Path) -> Iterator[None]:
    host, key, munge = socket.gethostname().split(".")[0], folder / "munge.key", folder / "munge.socket"
    key.touch(0o600)
    key.write_bytes(secrets.token_bytes(256))
    settings = {
        "ClusterName": "check",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "AuthInfo": f"socket={munge},cred_expire=5",  # a requeued job has to wait for its old credential to expire
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "SelectType": "select/cons_tres",
        "SlurmdParameters": "config_overrides",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
        "StateSaveLocation": folder / "state",
        "SlurmdSpoolDir": folder / "spool",
        "SlurmctldPidFile": folder / "slurmctld.pid",
        "SlurmdPidFile": folder / "slurmd.pid",
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2",
        "PartitionName": f"main Nodes={host} Default=YES",
    }
    (folder / "slurm.conf").write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    os.environ |= {"SLURM_CONF": str(folder / "slurm.conf"), "FLOWGC_HOME": str(ROOT)}
    os.environ |= {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,vader", "PATH": os.environ["PATH"] + ":/usr/sbin"}
    files = [f"--{name}-file={folder / f'munge.{name}'}" for name in ("key", "pid", "seed")]
    with ExitStack() as stack:
        for command in (
            ["munged", "-F", "--force", f"--socket={munge}", *files],
            ["slurmctld", "-D"],
            ["slurmd", "-D"],
        ):
            log = stack.enter_context((folder / f"{command[0]}.log").open("w"))
            daemon = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(daemon.terminate)
            wait_until(munge.exists, "munged listens")
        wait_until(lambda: output("sinfo", "-h", "-o", "%T") == "idle", "the node is idle")
        try:
            yield
        finally:
            output("scancel", "--partition=main")
            wait_until(lambda: not output("squeue", "-h"), "the queue is empty")


class Job:
    def __init__(self, template: str, *arguments: object, launcher: str = "srun --mpi=pmix", array: str = "") -> None:
        os.environ["FLOWGC_LAUNCHER"] = launcher
        shape = [f"--array={array}"] if array else ["--ntasks=2"]
        number = output("sbatch", "--parsable", *shape, "--output=job-%A.log", ROOT / "jobs" / template, *arguments)
        self.id, self.log_file = number, Path(f"job-{number}.log")

    @property
    def log(self) -> str:
        return self.log_file.read_text() if self.log_file.exists() else ""

    def interrupt(self, after: str) -> None:
        """Send what SLURM sends before the time limit."""
        wait_until(lambda: after in self.log, f"job {self.id} is under way")
        output("scancel", "--batch", "--signal=USR1", self.id)

    def finish(self) -> set[tuple[str, str]]:
        """The state and the number of restarts of each of its tasks."""
        wait_until(lambda: not output("squeue", "-h", "-j", self.id), f"job {self.id} ends")
        return set(re.findall(r"JobState=(\w+).*?Restarts=(\d+)", output("scontrol", "-o", "show", "job", self.id)))


def chain(out: str) -> list[object]:
    with h5py.File(Path(out, "history.h5")) as file:
        columns = [np.asarray(file[name]).tobytes() for name in ("step", "plaquette", "charge", "log_det", "accepted")]
    return [*columns, *(path.read_bytes() for path in sorted(Path(out, "configs").iterdir()))]


def check_templates() -> None:
    Path("my run.toml").write_text(RUN_FILE)
    run = ("my run.toml", "--seed", 1, "--out")
    expect(Job("cpu.sbatch", *run, "whole").finish() == {("COMPLETED", "0")}, "an undisturbed job completes")
    for launcher in ("srun --mpi=pmix", "mpirun --oversubscribe"):
        name = launcher.split()[0]
        job = Job("cpu.sbatch", *run, f"under {name}", launcher=launcher)
        job.interrupt(after=PROGRESS)
        expect(
            job.finish() == {("COMPLETED", "1")} and "Stopped by SIGUSR1" in job.log, f"{name} requeues a paused job"
        )
        expect(chain(f"under {name}") == chain("whole"), "the requeued job finishes the same chain")

    job = Job("cpu.sbatch", *run, "mismatch", launcher="srun --mpi=none")
    expect(job.finish() == {("FAILED", "0")}, "a failure is not requeued")
    expect(not Path("mismatch").exists(), "a launcher that does not match MPI writes nothing")

    job = Job("array.sbatch", "my run.toml", array="0-1")
    expect(job.finish() == {("COMPLETED", "0")}, "an array completes")
    expect(chain("runs/my run/replica0") != chain("runs/my run/replica1"), "its replicas differ")

    job = Job("train.sbatch", "--beta=2", "--domain=4", "--layers=4", "--eras=4", "--epochs=30", "--out=model")
    job.interrupt(after="era 1/")
    expect(
        job.finish() == {("COMPLETED", "1")} and Path("model").exists(), "a paused training is requeued and finished"
    )


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="slurm") as name:
        os.chdir(name)
        Path(name).chmod(0o755)
        try:
            with cluster(Path(name)):
                check_templates()
        except SystemExit:
            for log in sorted(Path(name).glob("*.log")):
                print(f"--- {log.name}", *log.read_text().splitlines()[-25:], sep="\n")
            raise


if __name__ == "__main__":
    main()
