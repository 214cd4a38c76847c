"""The load generators, and how their runs become the rows of a table."""

from __future__ import annotations

import csv
import json
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from statistics import median_low
from typing import Any

from servers import MILLION, Lab, Node, Server, on_core

RUNS = 5
KEYS = 100_000
SET = "SET key:__rand_int__ __data__"
GET = "GET key:__rand_int__"
MSET = "MSET" + " key:__rand_int__ __data__" * 10
MGET = "MGET" + " key:__rand_int__" * 10


@dataclass(frozen=True, order=True)
class Figure:
    """What a run measured, with the latencies that its client saw in milliseconds."""

    value: float
    unit: str
    p50: float | None = None
    p99: float | None = None

    def __str__(self) -> str:
        value = f"{self.value:,.0f}" if self.value >= 1000 else f"{self.value:.3g}"
        latency = "" if self.p50 is None else f" ({self.p50:.2g}, {self.p99:.2g})"
        return f"{value} {self.unit}{latency}"


def alternate(*runs: Callable[[], Figure]) -> list[Figure]:
    """The median of each, when they take turns."""
    rounds = [[run() for run in runs] for _ in range(RUNS)]
    return [median_low(figures) for figures in zip(*rounds, strict=True)]


def row(work: str, ours: Figure, other: Figure, verdict: str = "") -> None:
    print(f"| {work} | {ours} | {other} | {verdict} |", flush=True)


def at_least(goal: float, ratio: float) -> str:
    return f"{ratio:.2f}x | at least {goal:g}x{'' if ratio >= goal else ', **missed**'}"


def at_most(goal: float, ratio: float) -> str:
    return f"{ratio:.2f}x | at most {goal:g}x{'' if ratio <= goal else ', **missed**'}"


def no_goal(ratio: float) -> str:
    return f"{ratio:.2f}x |"


def timed(work: Callable[[], object]) -> Figure:
    began = time.monotonic()
    work()
    return Figure((time.monotonic() - began) * 1000, "ms")


def rate(server: Server, command: str, requests: int, flags: str = "", keys: int = KEYS) -> Figure:
    """Requests a second from valkey-benchmark, which has the second core."""
    return benchmark(server, command, f"-n {requests} -r {keys} {flags}", 1)


def rate_for(
    server: Server,
    command: str,
    depth: int,
    seconds: int = 1,
    flags: str = "",
    core: int | None = 1,
) -> Figure:
    """The same, over a span of time."""
    return benchmark(server, command, f"--duration {seconds} -P {depth} -r {KEYS} {flags}", core)


def benchmark(server: Server, command: str, flags: str, core: int | None) -> Figure:
    flags = f"-p {server.port} -c 50 -d 64 --csv {flags} -- {command}"
    line = [*on_core(core), "valkey-benchmark", *flags.split()]
    ran = subprocess.run(line, check=True, capture_output=True, text=True)
    if "Error" in ran.stderr:
        raise RuntimeError(ran.stderr)
    seen = next(csv.DictReader(ran.stdout.splitlines()))
    p50, p99 = (float(seen[f"{share}_latency_ms"]) for share in ("p50", "p99"))
    return Figure(float(seen["rps"]), "a second", p50, p99)


def cost(server: Server, command: str, depth: int, keys: int = KEYS) -> Figure:
    """The server's CPU time for a request."""
    requests, before = KEYS if depth == 1 else MILLION, server.cpu_seconds()
    # valkey-benchmark counts each command of a sequence as a request.
    seen = rate(server, command, requests * (1 + command.count(";")), f"-P {depth}", keys)
    return replace(seen, value=(server.cpu_seconds() - before) * MILLION / requests, unit="µs")


def fill(server: Server, keys: int, size: int = 16) -> None:
    """Gives each of `keys` keys of 16 bytes a value."""
    rate(server, SET, keys, f"--sequential -c 1 -P 1000 -d {size}", keys)


def growth(server: Server, count: int, work: Callable[[], object]) -> Figure:
    """The resident memory that `work` adds, for each of `count` things."""
    before = server.resident()
    work()
    return Figure((server.resident() - before) / count, "bytes")


def from_json(seen: Any) -> Figure:
    return Figure(seen["per_second"], "a second", seen["p50_us"] / 1000, seen["p99_us"] / 1000)


def asof_bench(node: Node, kind: str, seconds: int) -> Figure:
    mix = {"put": "1:0:0", "get": "0:1:0", "get_past": "0:0:1"}[kind]
    return from_json(node.json(f"bench --duration {seconds}s --keys {KEYS} --mix {mix}")[kind])


def plain_calls(lab: Lab, store: str, addresses: Sequence[str], flags: str) -> Figure:
    """Runs examples/grpc_load.rs."""
    command = [str(lab.binary.parent / "examples/grpc_load"), store, *addresses, *flags.split()]
    return from_json(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))
