"""What the templates must do on a real SLURM. They are those that flowgc init writes, used without the checkout."""

from __future__ import annotations

import os
import platform
import pty
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from development.slurm.cluster import Cluster, output, wait_until

RUN_FILE = "size = 24\nbeta = 2\nm0 = 0.1\ndomain = 4\nblock = 4\nthermalize = 20\nsteps = 100\nsave_every = 50\n"
RUN = ("my run.toml", "--seed", 1, "--out")
PROGRESS = "thermalising"
LAUNCHER_WHEELS = ("mpich", "impi-rt") if platform.machine() == "x86_64" else ("mpich",)
FLOWGC = (sys.executable, "-m", "flowgc_mpi")


def expect(condition: object, what: str) -> None:
    if not condition:
        raise SystemExit(f"slurm_check: it is not so that {what}")
    print(f"slurm_check: {what}", flush=True)


class Job:
    def __init__(self, number: str) -> None:
        self.id = number

    @classmethod
    def submit(cls, template: str, shape: str, *arguments: object, launcher: str = "srun --mpi=pmix") -> Job:
        os.environ["FLOWGC_LAUNCHER"] = launcher
        return cls(
            output("sbatch", "--parsable", *shape.split(), "--output=job-%A.log", f"jobs/{template}", *arguments)
        )

    @property
    def log(self) -> str:
        path = Path(f"job-{self.id}.log")
        return path.read_text() if path.exists() else ""

    def under_way(self, sign: str = PROGRESS) -> Job:
        wait_until(lambda: sign in self.log, f"job {self.id} is under way")
        return self

    def warn(self) -> None:
        """Send what SLURM sends before the time limit."""
        output("scancel", "--batch", "--signal=USR1", self.id)

    def finish(self) -> set[tuple[str, str]]:
        """The state and the number of restarts of each of its tasks."""
        wait_until(lambda: not output("squeue", "-h", "-j", self.id), f"job {self.id} ends")
        return set(re.findall(r"JobState=(\w+).*?Restarts=(\d+)", output("scontrol", "-o", "show", "job", self.id)))


def chain(out: str) -> list[object]:
    with h5py.File(Path(out, "history.h5")) as file:
        columns = [np.asarray(file[name]).tobytes() for name in ("step", "plaquette", "charge", "accepted")]
    return [*columns, *(path.read_bytes() for path in sorted(Path(out, "configs").iterdir()))]


def _spread(cluster: Cluster) -> str:
    return "--nodes=3 --ntasks=3" if cluster.several else "--ntasks=2"


def reference_run() -> None:
    subprocess.run([*FLOWGC, "init", "."], check=True, stdout=subprocess.DEVNULL)
    Path("my run.toml").write_text(RUN_FILE)
    subprocess.run([*FLOWGC, "run", *map(str, RUN), "whole"], check=True, capture_output=True)


def across_hosts(cluster: Cluster) -> None:
    job = Job.submit("cpu.sbatch", _spread(cluster), *RUN, "spread")
    expect(
        job.finish() == {("COMPLETED", "0")} and chain("spread") == chain("whole"), "a job makes the chain of one rank"
    )
    report = output("srun", "--mpi=pmix", *_spread(cluster).split(), *FLOWGC, "doctor")
    expect(all(f"on {host}" in report for host in cluster.hosts), f"its ranks are on {', '.join(cluster.hosts)}")
    expect(re.search(r"parallel HDF5 +yes", report), "they write through MPI-IO")


def time_limit(cluster: Cluster) -> None:
    for launcher in ("srun --mpi=pmix", "mpirun --oversubscribe"):
        name = launcher.split()[0]
        job = Job.submit("cpu.sbatch", _spread(cluster), *RUN, f"under {name}", launcher=launcher)
        job.under_way().warn()
        expect(
            job.finish() == {("COMPLETED", "1")} and "Stopped by SIGUSR1" in job.log, f"{name} requeues a paused job"
        )
        expect(chain(f"under {name}") == chain("whole"), "the requeued job finishes the same chain")


def dead_host(cluster: Cluster) -> None:
    if cluster.several:
        job = Job.submit("cpu.sbatch", _spread(cluster), *RUN, "wounded").under_way()
        cluster.kill("node2")
        cluster.boot("node2", "-b")  # as after a reboot
        wait_until(lambda: "down" in output("sinfo", "-h", "-n", "node2", "-o", "%T"), "SLURM notices the reboot")
        cluster.kill("node2")  # that daemon would report a reboot again
        cluster.boot("node2")
        output("scontrol", "update", "NodeName=node2", "State=RESUME")
        expect(job.finish() == {("COMPLETED", "1")}, "a job is requeued when a host dies")
        expect(chain("wounded") == chain("whole"), "it finishes the same chain")


def preemption_and_cancelling(cluster: Cluster) -> None:
    job = Job.submit("cpu.sbatch", _spread(cluster), *RUN, "endless", "--steps", 10**6, "--save-every", 0).under_way()
    second = subprocess.run(
        list(map(str, (*cluster.on(list(cluster.hosts)[-1]), *FLOWGC, "run", *RUN, "endless"))),
        capture_output=True,
        text=True,
    )
    expect(second.returncode == 2 and "in use" in second.stderr, "a second job on its folder is refused")
    output("sbatch", "--partition=urgent", "--exclusive", "--output=/dev/null", "--wrap=true")
    job.under_way("resuming endless")
    expect("since it is preempted" in job.log, "a preempted job is requeued")
    output("scancel", job.id)
    expect(job.finish() == {("CANCELLED", "1")}, "a cancelled job is not")


def failure(cluster: Cluster) -> None:
    job = Job.submit("cpu.sbatch", "--ntasks=2", *RUN, "mismatch", launcher="srun --mpi=none")
    expect(job.finish() == {("FAILED", "0")}, "a failure is not requeued")
    expect(not Path("mismatch").exists(), "a launcher that does not match MPI writes nothing")


def interactive_shell(cluster: Cluster) -> None:
    """PMI2 gives the shell PMI variables too."""
    ours, theirs = pty.openpty()
    flowgc = " ".join(FLOWGC)
    typed = [
        f"{flowgc} --help && {flowgc} plan --size 64 --beta 4 --m0 0 && {flowgc} doctor && touch worked",
        "sbatch --parsable --ntasks=2 --output=job-%A.log "
        "jobs/cpu.sbatch 'my run.toml' --steps 5 --out inherited >number",
        "exit",
    ]
    os.environ["FLOWGC_LAUNCHER"] = "srun --mpi=pmix"
    with subprocess.Popen(
        ["srun", "--mpi=pmi2", "-n", "2", "--pty", "bash", "--norc"], stdin=theirs, stdout=theirs, stderr=theirs
    ):
        os.close(theirs)
        os.read(ours, 1)  # the prompt
        os.write(ours, ("; ".join(typed) + "\n").encode())
        with Path("shell.log").open("wb") as log, suppress(OSError):
            while log.write(os.read(ours, 4096)):
                pass
    expect(Path("worked").exists(), "serial commands work in the shell of srun -n 2 --pty")
    job = Job(Path("number").read_text().strip())
    expect(job.finish() == {("COMPLETED", "0")} and "ranks: 2," in job.log, "a job from that shell is parallel")


def threads(cluster: Cluster) -> None:
    job = Job.submit("cpu.sbatch", "--ntasks=1 --cpus-per-task=2", *RUN, "threads", "--steps", 5)
    expect(
        job.finish() == {("COMPLETED", "0")} and "threads a rank: 2" in job.log,
        "a rank gets the threads that were asked for",
    )
    Path("cores.py").write_text("import os\ndef f(field):\n    assert len(os.sched_getaffinity(0)) > 1\n    return 0\n")
    observe = ("--steps", 1, "--measure-every", 1, "--observe", "cores.py:f")
    job = Job.submit("cpu.sbatch", "--ntasks=1 --cpus-per-task=2", *RUN, "unbound", *observe, launcher="mpirun")
    expect(job.finish() == {("COMPLETED", "0")}, "under mpirun too, its threads have a core each")


def array_and_training(cluster: Cluster) -> None:
    job = Job.submit("array.sbatch", "--array=0-1", "my run.toml")
    expect(job.finish() == {("COMPLETED", "0")}, "an array completes")
    expect(chain("runs/my run/replica0") != chain("runs/my run/replica1"), "its replicas differ")
    schedule = ("--beta=2", "--domain=4", "--layers=4", "--eras=4", "--epochs=30", "--out=model")
    job = Job.submit("train.sbatch", "--nodes=1 --ntasks=2", *schedule)
    job.under_way("era 1/").warn()
    expect(
        job.finish() == {("COMPLETED", "1")} and Path("model").exists(), "a paused training is requeued and finished"
    )


STAND_IN = """#!/bin/bash
# In place of flowgc: it pauses on the signal, and is complete the second time.
status=${@: -3:1}
[[ $SLURM_RESTART_COUNT ]] && exec echo complete >"$status"
trap 'echo paused >"$status"; exit 0' USR1
echo "rank $PMI_RANK waits"
for _ in {1..600}; do sleep 0.1; done
exit 1
"""


def launcher_folder(wheel: str) -> Path:
    return Path(sys.prefix, "launchers", wheel)


def install_launchers() -> None:
    """Each into a folder of its own, where it cannot be taken for the environment's MPI. This needs the network."""
    for wheel in LAUNCHER_WHEELS:
        if not (launcher_folder(wheel) / "bin/mpirun").exists():
            options = [
                "--quiet",
                "--ignore-installed",
                "--no-deps",
                "--no-warn-script-location",
                "--prefix",
                launcher_folder(wheel),
            ]
            subprocess.run([sys.executable, "-m", "pip", "install", *options, wheel], check=True)


def other_launchers(cluster: Cluster) -> None:
    """Only the launchers of MPICH and Intel MPI are under test, so their ranks are a script."""
    Path("stand-in").write_text(STAND_IN)
    Path("stand-in").chmod(0o755)
    installation = Path("jobs/installation.sh").read_text()
    Path("jobs/installation.sh").write_text(f"flowgc=({Path('stand-in').resolve()})\n")
    for wheel in LAUNCHER_WHEELS:
        job = Job.submit("cpu.sbatch", "--nodes=1 --ntasks=2", launcher=f"{launcher_folder(wheel)}/bin/mpirun -n 2")
        job.under_way("rank 0 waits").under_way("rank 1 waits").warn()
        expect(
            job.finish() == {("COMPLETED", "1")} and "since it has paused" in job.log,
            f"the signal reaches the ranks under {wheel}",
        )
    Path("jobs/installation.sh").write_text(installation)


CHECKS = (
    across_hosts,
    time_limit,
    dead_host,
    preemption_and_cancelling,
    failure,
    interactive_shell,
    threads,
    array_and_training,
    other_launchers,
)
