"""Measure a real TCP parameter server on shaped links. It needs root and iproute2.

    python analysis/testbed.py measured.csv saturated --workers 2 8 --congestion bbr --push 50000

Each run adds a row to the table, which analysis/parameter_server.py then predicts. The server and
every worker have a network namespace of their own, with a full-duplex link to one switch. Nothing
leaves those namespaces. A worker fetches x, sleeps through its computing, and pushes a result.
"""

import argparse
import csv
import ctypes
import math
import os
import queue
import random
import socket
import struct
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path

import numpy as np

PAYLOAD = 1448 / 1514  # of an Ethernet frame that carries TCP
MOST_JOBS = 100_000
SWITCH, SERVER = "10.77.0.254", "10.77.0.1"


@dataclass(frozen=True)
class Setting:
    congestion: str = "cubic"
    mbit: int = 40
    switch_buffer: int = 150_000  # bytes that each of its ports can queue
    fetch: int = 250_000
    push: int = 250_000
    compute: float = 0.2
    law: str = "lognormal"
    commit: float = 0.0
    sync: bool = False


SETTINGS = {
    "compute": Setting(fetch=25_000, push=25_000, compute=0.4),
    "saturated": Setting(),
    "random": Setting(law="exponential", compute=0.4),
    "commit": Setting(fetch=25_000, push=25_000, commit=0.05),
    "barrier": Setting(sync=True),
    "constant": Setting(law="constant"),
}


def warm_up(workers: int) -> int:
    """The seconds that are left out of the throughput."""
    return 3 if workers < 16 else 6 if workers < 32 else 10


def length(workers: int) -> int:
    return 21 if workers < 16 else 6 * warm_up(workers)


def throughput(times: np.ndarray, start: float) -> float:
    """Commits a second from `start` on, as a slope, which bursts at either end hardly move."""
    times = times[times >= start]
    return float(1 / np.polyfit(np.arange(len(times)), times, 1)[0])


def durations(setting: Setting, worker: int) -> Iterator[float]:
    draws, sigma = random.Random(worker), math.sqrt(math.log(1.01))  # for a cv of 0.1
    laws = {
        "constant": lambda: 1.0,
        "exponential": lambda: draws.expovariate(1),
        "lognormal": lambda: draws.lognormvariate(-(sigma**2) / 2, sigma),
    }
    return (setting.compute * laws[setting.law]() for _ in range(MOST_JOBS))


def shell(command: str) -> None:
    subprocess.run(command.split(), check=True, capture_output=True, timeout=30)


@contextmanager
def network(hosts: int, setting: Setting) -> Iterator[list[str]]:
    """The hosts' namespaces. They reach each other through the switch's own address, since routing
    detaches a packet from its socket, which could otherwise feel the switch's queue.
    """
    switch, *names = (f"asyncsim{os.getpid()}-{k}" for k in range(hosts + 1))
    shaped = f"root tbf rate {setting.mbit}mbit burst 4000 limit"
    with ExitStack() as undo:
        for name in (switch, *names):
            shell(f"ip netns add {name}")
            undo.callback(shell, f"ip netns del {name}")
            shell(
                f"ip netns exec {name} sysctl -w net.ipv6.conf.default.disable_ipv6=1 "
                "net.ipv4.conf.all.send_redirects=0 net.ipv4.conf.default.send_redirects=0"
            )
        shell(f"ip -n {switch} link add br0 up type bridge mcast_snooping 0")
        shell(f"ip -n {switch} addr add {SWITCH}/24 dev br0")
        shell(f"ip netns exec {switch} sysctl -w net.ipv4.ip_forward=1")
        for k, name in enumerate(names):
            shell(f"ip -n {switch} link add p{k} up master br0 type veth peer eth0 netns {name}")
            shell(f"ip -n {name} link set eth0 up gso_max_segs 2")
            shell(f"ip -n {name} addr add 10.77.0.{k + 1}/32 dev eth0")
            shell(f"ip -n {name} route add 10.77.0.0/24 via {SWITCH} dev eth0 onlink")
            shell(f"tc -n {name} qdisc add dev eth0 {shaped} 1500000")
            shell(f"tc -n {switch} qdisc add dev p{k} {shaped} {setting.switch_buffer}")
        yield names


def socket_in(namespace: str, congestion: str) -> socket.socket:
    enter = ctypes.CDLL(None).setns
    ours, theirs = Path("/proc/thread-self/ns/net"), Path("/run/netns", namespace)
    with ours.open() as home, theirs.open() as there:
        if enter(there.fileno(), 0):
            raise OSError(f"cannot enter {namespace}")
        try:
            made = socket.socket()
        finally:
            enter(home.fileno(), 0)
    made.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, congestion.encode())
    made.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return made


def receive(end: socket.socket, size: int) -> None:
    if len(end.recv(size, socket.MSG_WAITALL)) < size:
        raise OSError("closed")


def reset(end: socket.socket) -> None:
    """Without sending what is left, which also ends the thread that uses it."""
    end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()


@contextmanager
def until_closed() -> Iterator[None]:
    with suppress(OSError):
        yield


def measure(names: list[str], setting: Setting) -> np.ndarray:
    """The times of the commits."""
    workers, pushed, times = len(names) - 1, queue.SimpleQueue(), []
    may_fetch = [threading.Semaphore(1) for _ in range(workers)]

    @until_closed()
    def work(worker: int, end: socket.socket) -> None:
        for seconds in durations(setting, worker):
            receive(end, setting.fetch)
            time.sleep(seconds)
            end.sendall(bytes(setting.push))

    @until_closed()
    def serve(worker: int, end: socket.socket) -> None:
        for _ in range(MOST_JOBS):
            if not may_fetch[worker].acquire(timeout=60):
                return
            end.sendall(bytes(setting.fetch))
            receive(end, setting.push)
            pushed.put(worker)

    with ExitStack() as undo, suppress(queue.Empty):
        listener = undo.enter_context(socket_in(names[0], setting.congestion))
        listener.bind((SERVER, 0))
        listener.listen()
        threads = []
        for worker, name in enumerate(names[1:]):
            near = socket_in(name, setting.congestion)
            near.connect(listener.getsockname())
            for job, end in ((work, near), (serve, listener.accept()[0])):
                undo.callback(reset, end)
                threads.append(threading.Thread(target=job, args=(worker, end), daemon=True))
        start = time.monotonic()
        for thread in threads:
            thread.start()
        while (left := start + length(workers) - time.monotonic()) > 0:
            worker = pushed.get(timeout=left)
            time.sleep(setting.commit)
            times.append(time.monotonic() - start)
            if not setting.sync:
                may_fetch[worker].release()
            elif len(times) % workers == 0:
                for own in may_fetch:
                    own.release()
    return np.array(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", type=Path)
    parser.add_argument("setting", choices=SETTINGS)
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2, 4, 8, 16, 32])
    keys = [key for key in fields(Setting) if key.name != "sync"]
    for key in keys:
        parser.add_argument(f"--{key.name.replace('_', '-')}", type=key.type)
    given = vars(parser.parse_args())
    if os.geteuid():
        parser.error("making network namespaces needs root")
    changes = {key.name: given[key.name] for key in keys if given[key.name] is not None}
    setting = replace(SETTINGS[given["setting"]], **changes)
    for workers in given["workers"]:
        with network(workers + 1, setting) as names:
            rate = throughput(measure(names, setting), warm_up(workers))
        row = {"setting": given["setting"], "workers": workers, "variant": setting.congestion}
        row |= asdict(setting) | {"seconds": length(workers), "updates_per_second": round(rate, 4)}
        with given["table"].open("a", newline="") as file:
            writer = csv.DictWriter(file, [*row])
            if not file.tell():
                writer.writeheader()
            writer.writerow(row)
        print(f"{workers} workers: {rate:.2f} updates a second", flush=True)


if __name__ == "__main__":
    main()
