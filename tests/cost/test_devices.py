import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.problems import ROOT

WORKER = str(ROOT / "tests" / "cost" / "device_worker.py")
# Runs in fresh namespaces, where loopback is the only network and the host is called localhost.
ISOLATED = """
import fcntl, socket, struct, subprocess, sys
with socket.socket() as handle:
    fcntl.ioctl(handle, 0x8914, struct.pack("16sH14x", b"lo", 0x41))  # SIOCSIFFLAGS: up and running
socket.sethostname("localhost")
commands = [[sys.executable, script, number] for script in sys.argv[1:] for number in "01"]
workers = [subprocess.Popen(command, stdout=subprocess.PIPE) for command in commands]
try:
    for worker in workers:
        print(worker.communicate(timeout=400)[0].decode().splitlines()[-1])
finally:
    for worker in workers:
        worker.kill()
"""


def launch(command, devices):
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices), "PYTHONPATH": os.pathsep.join(sys.path)}
    settings |= {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_DISABLE_MOST_OPTIMIZATIONS": "true"}
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()} | settings
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900, check=False)


@pytest.fixture(scope="module")
def one_process():
    finished = launch([sys.executable, WORKER], 4)
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


def test_three_devices_agree_with_no_mesh(one_process):
    np.testing.assert_allclose(*one_process["costs"], rtol=2e-5)


def test_gradients_in_a_users_own_sharding_are_those_on_one_device(one_process):
    plain, *sharded = one_process["users"]
    np.testing.assert_allclose(sharded, [plain] * 2, rtol=1e-5)


def test_two_processes_agree_with_one(one_process):
    isolated = ["unshare", "-rnu", sys.executable, "-c", ISOLATED]
    if not shutil.which("unshare") or launch(isolated, 1).returncode:
        pytest.skip("needs `unshare -rnu`, to keep the two processes on loopback")
    finished = launch([*isolated, WORKER], 1)
    assert finished.returncode == 0, finished.stderr
    first, second = map(json.loads, finished.stdout.splitlines())
    assert first == second
    np.testing.assert_allclose(first, one_process["plans"], rtol=2e-5)
