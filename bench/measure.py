#!/usr/bin/env python3
"""Measures a release build of asof, beside Valkey where there is something to compare.

It needs Linux, two cores that are otherwise idle, and valkey-server, valkey-cli and
valkey-benchmark on the PATH. docs/performance.md has the method and the figures.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

from servers import Lab, Node, Server, on_core, open_lab, wait_until

MILLION = 1_000_000
MIB = 1 << 20
RUNS = 5


def benchmark(server: Server, test: str, requests: int, depth: int = 1) -> tuple[float, float]:
    """Microseconds of server CPU for a request, and requests a second."""
    flags = f"-p {server.port} -t {test} -n {requests} -P {depth} -c 50 -d 64 -r 100000 -q"
    cpu, began = server.cpu_seconds(), time.monotonic()
    subprocess.run(
        [*on_core(1), "valkey-benchmark", *flags.split()], check=True, capture_output=True
    )
    return (server.cpu_seconds() - cpu) * MILLION / requests, requests / (time.monotonic() - began)


def alternate(servers: list[Server], run: Callable[[Server], float]) -> list[float]:
    rounds = [[run(server) for server in servers] for _ in range(RUNS)]
    return [median(figures) for figures in zip(*rounds, strict=True)]


def cpu(lab: Lab) -> None:
    """Server CPU for GET and SET, in memory."""
    servers = [lab.node("--in-memory", core=0), lab.valkey(core=0)]
    for server in servers:
        benchmark(server, "set", MILLION, 16)
    for test, depth in [("get", 1), ("get", 16), ("set", 1), ("set", 16)]:

        def run(server: Server, test: str = test, depth: int = depth) -> float:
            return benchmark(server, test, 100_000 if depth == 1 else MILLION, depth)[0]

        ours, theirs = alternate(servers, run)
        print(f"{test}, {depth} deep: {ours:.2f} us, Valkey {theirs:.2f} us, {theirs / ours:.2f}x")


def durable(lab: Lab) -> None:
    """SETs a second, each synced before its reply."""
    valkey = lab.valkey("--appendonly yes --appendfsync always", core=0)
    servers = [lab.node("--data-dir data", core=0), valkey]
    ours, theirs = alternate(servers, lambda server: benchmark(server, "set", 50_000)[1])
    print(f"{ours:,.0f} a second, Valkey {theirs:,.0f}, {ours / theirs:.2f}x")


def fill(server: Server, version: int = 0) -> None:
    server.pipe(f"SET key:{n:012} {version:04}{n:012}" for n in range(MILLION))


def memory(lab: Lab) -> None:
    """Resident bytes for a million keys of 16 + 16 bytes, and for four more versions of each."""

    def growth(server: Server, versions: range) -> float:
        before = server.resident()
        for version in versions:
            fill(server, version)
        return (server.resident() - before) / MILLION / len(versions)

    node = lab.node("--in-memory")
    ours, theirs = growth(node, range(1)), growth(lab.valkey(), range(1))
    print(f"a key: {ours:.1f} bytes, Valkey {theirs:.1f}, {ours / theirs:.2f}x")
    print(f"a further version: {growth(node, range(1, 5)) - 16:.1f} bytes beyond its value")


def restart(lab: Lab) -> None:
    """From kill -9 to the first answer, with a million keys."""
    servers = [lab.node("--data-dir data"), lab.valkey()]
    for server in servers:
        fill(server)
    servers[1].ask("SAVE")

    def run(server: Server) -> float:
        server.kill()
        began = time.monotonic()
        server.start()
        return time.monotonic() - began

    ours, theirs = alternate(servers, run)
    print(f"{ours:.2f} s, Valkey {theirs:.2f} s")


def load(node: Node, name: str, mix: str, kind: str) -> None:
    seen = node.json(f"bench --duration 10s --keys 100000 --mix {mix}")
    p50, p99 = (seen[kind][share] / 1000 for share in ("p50_us", "p99_us"))
    print(f"{name}: {seen['per_second']:,} a second, p50 {p50:.1f} ms, p99 {p99:.1f} ms", end="")
    print(f", {seen['errors']} errors")


def grpc(lab: Lab) -> None:
    """`asof bench`, with the client on the same two cores."""
    for name, flags in [("in memory", "--in-memory"), ("durable", "--data-dir data")]:
        node = lab.node(flags)
        load(node, f"writes, one node, {name}", "1:0:0", "put")
        node.kill()


def cluster(lab: Lab) -> None:
    """Three durable nodes: idle, and then under full load."""
    nodes = lab.cluster()
    time.sleep(3)
    before = sum(node.cpu_seconds() for node in nodes)
    time.sleep(10)
    print(f"idle: {(sum(node.cpu_seconds() for node in nodes) - before) * 10:.1f}% of a core")

    def elections() -> int:
        return sum((node.folder / "log").read_text().count(" leads ") for node in nodes)

    before = elections()
    load(nodes[0], "writes", "1:0:0", "put")
    load(nodes[0], "reads at a past epoch", "0:0:1", "get_past")
    print(f"elections under that load: {elections() - before}")


def failover(lab: Lab) -> None:
    """From kill -9 of the clock's node until every shard has taken a write, ten times."""
    nodes = lab.cluster()
    # One batch that has a key in each of the eight shards.
    everywhere = "MSET " + " ".join(f"key:{n} value" for n in range(64))
    times = []
    for _ in range(10):
        clock = int(nodes[0].json("status")["clock"][1:])
        survivor = nodes[clock - 1]
        nodes[clock].kill()
        began = time.monotonic()
        while not survivor.ask(everywhere).startswith(b"+OK"):
            pass
        times.append(time.monotonic() - began)
        nodes[clock].start()
        wait_until(survivor.is_even, 0.1)
    print(f"median {median(times):.2f} s, from {min(times):.2f} to {max(times):.2f} s")


def level(lab: Lab) -> None:
    """A durable node with 256 MiB, under a writer that overwrites 100,000 values of 512 bytes."""
    node = lab.node("--data-dir data --max-memory 256MiB")
    flags = f"-p {node.port} -t set -n {1000 * MILLION} -P 16 -d 512 -r 100000 -q"
    writer = subprocess.Popen(["valkey-benchmark", *flags.split()], stdout=subprocess.DEVNULL)
    lab.stack.callback(writer.kill)
    for second in range(30, 181, 30):
        time.sleep(30)
        writes = node.json("status")["nodes"][0]["writes"]
        print(f"{second} s: {writes:,} writes, {node.resident() / MIB:.0f} MiB resident", end="")
        print(f", {node.disk() / MIB:.0f} MiB on disk")
    print(f"peak: {node.resident('VmHWM') / (256 * MIB):.2f} times the limit")
    if writer.poll() is not None:
        raise RuntimeError("the writer was refused")


def files(lab: Lab) -> None:
    """Importing and exporting rows of four columns, on a durable node."""

    def timed(node: Node, line: str) -> str:
        began = time.monotonic()
        client = subprocess.Popen(node.client(line), stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(client.pid, 0)
        if status != 0:
            raise RuntimeError(f"{line} failed")
        return f"{time.monotonic() - began:.1f} s with {usage.ru_maxrss / 1024:.0f} MiB"

    for rows in (MILLION, 10 * MILLION):
        node = lab.node("--data-dir data")
        file = node.folder / "rows.csv"
        with file.open("w") as out:
            out.write("id,group,price,note\n")
            out.writelines(f"{n},g{n % 20},{n % 997}.25,row {n}\n" for n in range(rows))
        print(f"{rows:,} rows: import {timed(node, f'import {file} --key id')}", end="")
        print(f", export {timed(node, 'export')}", end="")
        print(f", filtered count {timed(node, 'query --where group=g7 --count').split(' with')[0]}")
        node.kill()


PARTS = {
    part.__name__: part
    for part in (cpu, durable, memory, restart, grpc, cluster, failover, level, files)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="a release build of asof")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    for name in args.parts or PARTS:
        print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
        with open_lab(str(args.binary.resolve())) as lab:
            PARTS[name](lab)


if __name__ == "__main__":
    main()
