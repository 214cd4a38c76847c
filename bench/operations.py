"""What an operator meets: an idle cluster, a failover, the memory limit, large files."""

from __future__ import annotations

import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from loads import asof_bench
from servers import MIB, MILLION, Lab, Node, wait_until


def everywhere() -> str:
    """A batch of new keys, with some in each of the eight shards."""
    return "MSET " + " ".join(f"{time.monotonic_ns()}:{n} value" for n in range(64))


def cluster(lab: Lab) -> None:
    """Three durable nodes under full load."""
    nodes = lab.cluster()

    def elections() -> int:
        return sum((node.folder / "log").read_text().count(" leads ") for node in nodes)

    before = elections()
    for kind in ("put", "get"):
        print(f"{kind}: {asof_bench(nodes[0], kind, 10)}")
    print(f"elections under that load: {elections() - before}")


def idle_cluster(lab: Lab) -> None:
    """The CPU time of three idle durable nodes together."""
    for shards, goal in [(8, 2), (256, 5)]:
        nodes = lab.cluster(f"--shards {shards}")
        time.sleep(10)
        before = sum(node.cpu_seconds() for node in nodes)
        time.sleep(20)
        percent = (sum(node.cpu_seconds() for node in nodes) - before) * 5
        print(f"{shards} shards: {percent:.1f}% of a core; the goal is {goal}%")
        for node in nodes:
            node.kill()


def pause_after_kill(lost: Node, survivor: Node) -> float:
    lost.kill()
    began = time.monotonic()
    while not survivor.ask(everywhere()).startswith(b"+OK"):
        pass
    pause = time.monotonic() - began
    lost.start()
    return pause


def pause_after_freeze(lost: Node, survivor: Node) -> float:
    """A batch that has gone to the frozen node is stuck there, so new ones are sent meanwhile."""
    lost.process.send_signal(signal.SIGSTOP)
    began = time.monotonic()
    with ThreadPoolExecutor(200) as pool:
        sent = [pool.submit(survivor.ask, everywhere())]
        while not any(reply.done() and reply.result().startswith(b"+OK") for reply in sent):
            sent.append(pool.submit(survivor.ask, everywhere()))
            time.sleep(0.02)
        pause = time.monotonic() - began
        lost.process.send_signal(signal.SIGCONT)
    return pause


def failover(lab: Lab) -> None:
    """From the loss of the clock's node until every shard has taken a write, ten times."""
    nodes = lab.cluster()
    for name, pause in [("kill -9", pause_after_kill), ("SIGSTOP", pause_after_freeze)]:
        times = []
        for _ in range(10):
            clock = int(nodes[0].http("status")["clock"][1:])
            times.append(pause(nodes[clock], nodes[clock - 1]))
            wait_until(nodes[clock - 1].is_even, 0.1)
        print(f"{name}: median {median(times):.2f} s, from {min(times):.2f} to {max(times):.2f} s")


def idle(lab: Lab) -> None:
    """What an idle durable node writes, with nothing and with 50 caches and 365 snapshots."""
    bare, busy = lab.node("--data-dir data"), lab.node("--data-dir data")
    for n in range(50):
        busy.run(f"cache create cache-{n}")
    for n in range(365):
        busy.run(f"snapshot create day-{n}")
    time.sleep(10)
    before = [node.written() for node in (bare, busy)]
    time.sleep(30)
    none, many = ((n.written() - was) / 30 for n, was in zip((bare, busy), before, strict=True))
    print(f"{none:,.0f} bytes a second with none, and {many:,.0f} with them: {many / none:.2f}x")


def large_batch(lab: Lab) -> None:
    """The peak of resident memory during a batch of 64 MiB, on nodes that just have room for it."""
    shapes = {"100,000 values": (100_000, 640, 208), "63 values": (63, MIB, 168)}
    for size in (1, 3):
        for shape, (count, length, limit) in shapes.items():
            flags = f"--max-memory {limit}MiB"
            nodes = lab.cluster(flags) if size == 3 else [lab.node(f"--data-dir data {flags}")]
            file = nodes[0].folder / "batch.jsonl"
            with file.open("w") as out:
                for n in range(count):
                    value = os.urandom(length // 2).hex()
                    out.write(f'{{"op": "put", "key": "key:{n}", "value": "{value}"}}\n')
            nodes[0].run(f"batch {file} --timeout 60s")
            time.sleep(2)
            peak = max(node.resident("VmHWM") for node in nodes) / MIB
            print(f"{shape} on {size}: {peak:.0f} MiB, of {limit + 96} with the buffers")
            for node in nodes:
                node.kill()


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


PARTS = (cluster, idle_cluster, failover, idle, large_batch, files)
