"""Runs a script in several processes that meet on 127.0.0.1."""

import multiprocessing
import os
import runpy
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
SECONDS = 240


def torchrun(script):
    """As a user would, on two processes. Returns what they print."""
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={free_port()}", script]
    env = os.environ | LOOPBACK
    done = subprocess.run(command, capture_output=True, text=True, timeout=SECONDS, env=env)
    assert done.returncode == 0, done.stderr[-6000:]
    return done.stdout


def run_ranks(script, *arguments, processes=2):
    """The same, but forked from a server that has done the imports, which take most of the time."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch_riemls", "lightning.pytorch"])
    argv, port = [str(each) for each in (script, *arguments)], free_port()
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        ranks = [
            context.Process(target=run_rank, args=(argv, rank, processes, port, log))
            for rank in range(processes)
        ]
        deadline = time.monotonic() + SECONDS
        try:
            for rank in ranks:
                rank.start()
            for rank in ranks:
                rank.join(max(deadline - time.monotonic(), 0))
                assert rank.exitcode == 0, log.read_text()[-6000:]
        finally:
            for rank in filter(lambda rank: rank.is_alive(), ranks):
                rank.kill()
        return log.read_text()


def run_rank(argv, rank, processes, port, log):
    """With the environment that torchrun would give it."""
    numbers = {"RANK": rank, "LOCAL_RANK": rank, "GROUP_RANK": 0, "MASTER_PORT": port}
    numbers |= {"WORLD_SIZE": processes, "LOCAL_WORLD_SIZE": processes}
    os.environ.update({name: str(number) for name, number in numbers.items()})
    os.environ.update(LOOPBACK, MASTER_ADDR="127.0.0.1", TORCHELASTIC_RUN_ID="test")
    torch.set_num_threads(1)
    with open(log, "a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.argv = argv
    sys.path.insert(0, str(Path(argv[0]).parent))
    runpy.run_path(argv[0], run_name="__main__")


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]
