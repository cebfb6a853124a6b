"""Runs on two hosts, which are network namespaces of this machine that the tests make."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest

import fracfp
import kill_and_resume
from support import BIN, OPEN_MPI, assert_same_results, run_case

pytestmark = [
    pytest.mark.long,
    pytest.mark.mpirun,
    pytest.mark.skipif(
        sys.platform != "linux" or os.geteuid() != 0 or not shutil.which("ip"),
        reason="network namespaces need root and iproute2",
    ),
]

# This stands in for ssh. Each host has its own name, shared memory, and cache at the same path.
LOGIN = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
host=$1
shift
exec ip netns exec "$host" unshare --uts --mount sh -c '
    set -e
    echo "$1" >/proc/sys/kernel/hostname
    mount --bind {root}/hosts /etc/hosts
    mount -t tmpfs shm /dev/shm
    mount --bind "{root}/$1" {root}/cache
    XDG_CACHE_HOME={root}/cache exec sh -c "$2"' login "$host" "$*"
"""


def ip(*words):
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


class Hosts:
    def __init__(self, root):
        self.root, self.names = root, [f"fracfp{os.getpid()}{letter}" for letter in "ab"]
        self.login, self.log = root / "login", root / "log"

    def create(self):
        first, second = self.names
        addresses = {first: "192.168.77.1", second: "192.168.77.2"}
        for name in self.names:
            ip("netns", "add", name)
            (self.root / name).mkdir()
        ip("-n", first, "link", "add", "eth0", "type", "veth", "peer", "eth0", "netns", second)
        for name, address in addresses.items():
            ip("-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            for link in ("lo", "eth0"):  # MPI cannot yet bind to a new IPv6 address, so make none
                ip("-n", name, "link", "set", link, "addrgenmode", "none")
                ip("-n", name, "link", "set", link, "up")
        while any("state UP" not in ip("-n", name, "link", "show", "eth0") for name in self.names):
            time.sleep(0.1)
        lines = ["127.0.0.1 localhost", *(f"{at} {name}" for name, at in addresses.items())]
        (self.root / "hosts").write_text("\n".join(lines) + "\n")
        (self.root / "cache").mkdir()
        self.login.write_text(LOGIN.format(root=self.root))
        self.login.chmod(0o755)

    def remove(self):
        for name in self.names:
            with contextlib.suppress(subprocess.CalledProcessError):
                self.kill(name)
                ip("netns", "delete", name)

    def processes(self, name):
        return [int(pid) for pid in ip("netns", "pids", name).split()]

    def kill(self, name):
        for pid in self.processes(name):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)

    def start(self, *words):
        """Start fracfp with one rank on each host. A hung job would keep a pipe open."""
        a, b = self.names
        options = f"-launcher ssh -launcher-exec {self.login} -localhost {a} -hosts {a},{b}"
        if OPEN_MPI:
            options = f"--prtemca plm_ssh_agent {self.login} -x PATH --map-by node -H {a}:1,{b}:1"
        command = [self.login, a, BIN / "mpirun", options, "-n", "2", BIN / "fracfp", *words]
        # MPICH's default transport, UCX, can hang between namespaces even in plain DOLFINx.
        environment = os.environ | {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp"}
        environment["FI_TCP_IFACE"] = "eth0"
        environment["OMPI_MCA_btl"] = "self,tcp"
        with self.log.open("a") as log:
            return subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment
            )

    def finish(self, *words):
        assert self.start(*words).wait(120) == 0, self.log.read_text()


@pytest.fixture
def hosts(tmp_path):
    made = Hosts(tmp_path)
    try:
        made.create()
        yield made
    finally:
        made.remove()


def test_hosts_with_caches_of_their_own_agree_with_one_rank(hosts, case):
    hosts.finish("run", case, "--out", "two")
    two = fracfp.load("two")
    assert (two.summary["status"], two.summary["ranks"]) == ("done", 2)
    assert_same_results(run_case(case), two, 1e-9)
    # Each host has filled its own cache, and left no private folder behind.
    first, second = (sorted(os.listdir(hosts.root / n / "fenics/fracfp")) for n in hosts.names)
    assert first == second
    assert first and not any(name.startswith(".") for name in first)


def test_a_lost_host_leaves_nothing_running_and_the_run_resumes(hosts, case):
    """The mesh is small enough for direct solves, so the results agree to round-off."""
    case.write_text(kill_and_resume.CASE.replace("120", "600").replace("[56, 56]", "[30, 30]"))
    out = hosts.root / "two"
    job = hosts.start("run", case, "--out", out)
    kill_and_resume.wait_for_rows(job, out, 60)
    hosts.kill(hosts.names[1])
    deadline = time.monotonic() + 60
    while job.poll() is None or hosts.processes(hosts.names[0]):
        assert time.monotonic() < deadline, hosts.log.read_text()
        time.sleep(0.2)
    assert json.loads((out / "summary.json").read_text())["status"] != "done"

    hosts.finish("run", case, "--out", out, "--resume")
    assert "resuming" in hosts.log.read_text()
    assert_same_results(run_case(case), fracfp.load(out), 1e-9)
