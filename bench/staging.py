"""What publishing a large staged load costs everybody else."""

from __future__ import annotations

import socket
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from loads import Figure, at_most, row
from servers import HOST, MIB, MILLION, Lab, Node

WRITERS = 8


def write(node: Node, number: int, goes_on: Callable[[], bool]) -> list[float]:
    """Writes keys of its own to the load's cache, one at a time, and returns the latencies."""
    latencies: list[float] = []
    with socket.create_connection((HOST, node.port)) as link:
        while goes_on():
            began = time.monotonic()
            link.sendall(f"SET writer:{number}:{len(latencies) % 1000} {began}\r\n".encode())
            if (reply := link.recv(1024)) != b"+OK\r\n":
                raise RuntimeError(reply)
            latencies.append((time.monotonic() - began) * 1000)
    return latencies


def longest_standstill(node: Node, goes_on: Callable[[], bool]) -> float:
    """Asks for a fresh epoch twenty times a second, and returns the longest wait for one."""
    waits = []
    while goes_on():
        began = time.monotonic()
        node.now()
        waits.append((time.monotonic() - began) * 1000)
        time.sleep(0.05)
    return max(waits)


def observe(node: Node, goes_on: Callable[[], bool]) -> tuple[Figure, Figure]:
    """The writers' p99, and the longest that read-time stood still."""
    with ThreadPoolExecutor(WRITERS) as pool:
        writers = [pool.submit(write, node, number, goes_on) for number in range(WRITERS)]
        standstill = longest_standstill(node, goes_on)
    latencies = sorted(latency for writer in writers for latency in writer.result())
    return Figure(latencies[len(latencies) * 99 // 100], "ms"), Figure(standstill, "ms")


def publish(lab: Lab) -> None:
    """Publishes and folds ten million rows on a durable node, beside eight writers."""
    node = lab.node("--data-dir data --max-memory 4GiB")
    file = node.folder / "rows.csv"
    with file.open("w") as out:
        out.write("id,price\n")
        out.writelines(f"{n},{n % 997}.25\n" for n in range(10 * MILLION))
    node.run(f"import {file} --key id --stage rows")

    end = time.monotonic() + 10
    quiet_p99, quiet_wait = observe(node, lambda: time.monotonic() < end)
    began = time.monotonic()
    command = subprocess.Popen(node.client("stage publish rows"), stdout=subprocess.DEVNULL)
    p99, wait = observe(node, lambda: command.poll() is None)
    if command.returncode != 0:
        raise RuntimeError("the load was not published")
    row(
        "Writers' p99: until it is folded, before",
        p99,
        quiet_p99,
        at_most(3, p99.value / quiet_p99.value),
    )
    verdict = "| under 1 s" + ("" if wait.value < 1000 else ", **missed**")
    row("The longest wait for a fresh epoch, likewise", wait, quiet_wait, verdict)
    peak = node.resident("VmHWM") / MIB
    print(f"Folded in {time.monotonic() - began:.0f} s; the node's peak was {peak:,.0f} MiB")


PARTS = (publish,)
