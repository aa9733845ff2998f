"""A real Slurm of one node, which listens on loopback and keeps all its files in one folder."""

import getpass
import os
import socket
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

PROGRAMS = ("mungekey", "munged", "slurmctld", "slurmd", "sbatch")
SLOTS = 8


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def _free_ports():
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        return [each.getsockname()[1] for each in sockets]


class LocalSlurm:
    """Jobs of the partition "urgent" pre-empt those of "main". There is no accounting database."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.configuration = self.folder / "slurm.conf"
        self._daemons = {}
        host, user = socket.gethostname().partition(".")[0], getpass.getuser()
        of_controller, of_node = _free_ports()
        settings = {
            "ClusterName": "tests",
            "SlurmctldHost": f"{host}(127.0.0.1)",
            "SlurmctldPort": of_controller,
            "SlurmdPort": of_node,
            "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
            "MessageTimeout": 3,
            "SlurmUser": user,
            "SlurmdUser": user,
            "AuthInfo": f"socket={folder}/socket",
            "StateSaveLocation": f"{folder}/controller",
            "SlurmdSpoolDir": f"{folder}/node",
            "SlurmctldPidFile": f"{folder}/controller.pid",
            "SlurmdPidFile": f"{folder}/node.pid",
            "ProctrackType": "proctrack/linuxproc",
            "JobAcctGatherType": "jobacct_gather/linux",
            "JobAcctGatherParams": "OverMemoryKill",
            "JobAcctGatherFrequency": 1,
            "SelectType": "select/cons_tres",
            "SelectTypeParameters": "CR_CPU_Memory",
            "DefMemPerCPU": 1000,
            "PreemptType": "preempt/partition_prio",
            "PreemptMode": "CANCEL",
            "SchedulerParameters": "batch_sched_delay=0,sched_interval=1,sched_min_interval=0",
            "SlurmdParameters": "config_overrides",
            "ReturnToService": 2,
            "NodeName": f"node NodeHostname={host} NodeAddr=127.0.0.1 CPUs={SLOTS} RealMemory=100000",
        }
        lines = [f"{key}={value}" for key, value in settings.items()]
        lines += ["PartitionName=main Nodes=node Default=YES", "PartitionName=urgent Nodes=node PriorityTier=2"]
        self.configuration.write_text("\n".join([*lines, ""]))

    def __enter__(self):
        for name in ("controller", "node"):
            (self.folder / name).mkdir()
        self.call("mungekey", f"--keyfile={self.folder}/key")
        files = {"key-file": "key", "socket": "socket", "pid-file": "munge.pid", "seed-file": "seed"}
        try:
            self._start("munged", "-F", "--force", *(f"--{key}={self.folder}/{name}" for key, name in files.items()))
            wait_until((self.folder / "socket").exists)
            self._start("slurmd", "-D", "-N", "node")
            self.start_controller()
        except BaseException:
            self._stop_all()
            raise
        return self

    def __exit__(self, *_):
        try:
            self.clear()
        finally:
            self._stop_all()

    def call(self, *command):
        variables = os.environ | {"SLURM_CONF": str(self.configuration)}
        return subprocess.run(command, env=variables, capture_output=True, text=True, timeout=60).stdout

    def jobs(self, states="PENDING,RUNNING,COMPLETING"):
        """Return the ids of the jobs in these states."""
        return self.call("squeue", "--noheader", "--format=%i", f"--states={states}").split()

    def clear(self):
        self.call("scancel", f"--user={getpass.getuser()}")
        wait_until(lambda: not self.jobs())

    def start_controller(self, forgetting=False):
        self._start("slurmctld", "-D", *["-c"] * forgetting)
        wait_until(lambda: self.call("sinfo", "--noheader", "--format=%T").strip() in ("idle", "mixed", "allocated"))

    def stop_controller(self):
        self._stop("slurmctld")

    def _start(self, *command):
        with (self.folder / f"{command[0]}.log").open("a") as log:
            variables = os.environ | {"SLURM_CONF": str(self.configuration)}
            self._daemons[command[0]] = subprocess.Popen(command, env=variables, stdout=log, stderr=log)

    def _stop(self, name):
        daemon = self._daemons.pop(name)
        daemon.terminate()
        daemon.wait(30)

    def _stop_all(self):
        for name in reversed(list(self._daemons)):
            self._stop(name)
