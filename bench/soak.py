"""Half an hour of everything at once, in which memory, disk and open files must level off."""

from __future__ import annotations

import subprocess
import time
from itertools import count
from statistics import median
from subprocess import PIPE

from servers import MIB, Lab, Node

MINUTES = 30
# Each with its requests a second. The lifetimes are for keys that are never used again.
STEADY = [
    (2000, "-r 100000 -P 10 -- SET key:__rand_int__ __data__"),
    (1000, "-r 100000 -P 10 -- GET key:__rand_int__"),
    (200, "-r 100000 -P 10 -- DEL key:__rand_int__"),
    (500, "-r 2000000000 -P 10 -- SET brief:__rand_int__ __data__ EX 10"),
    (10, "-r 100000 -- MSET key:__rand_int__ a key:__rand_int__ b key:__rand_int__ c"),
    (10, "-k 0 -- INCR connections"),
]
# The last third may be this much above the one before.
LEVEL = 1.1
HELD = ("latest", "history", "pinned")


def operate(node: Node, turn: int) -> None:
    """What people do now and then, and a client that dies in the middle of an export."""
    name = f"s{turn}"
    node.run(f"snapshot create {name} --ttl 2m")
    node.run(f"cache create {name} --history 0")
    node.run(f"--cache {name} bench --requests 1000 --connections 5 --mix 1:1:1")
    node.run(f"diff {name} now")
    node.run(f"snapshot verify {name}")
    node.run(f"--yes cache drop {name}")
    for line in ("export", "watch"):
        with subprocess.Popen(node.client(line), stdout=PIPE, stderr=PIPE) as client:
            time.sleep(2)
            client.kill()


def soak(lab: Lab) -> None:
    """Three durable nodes with a minute of history, for half an hour."""
    nodes, writers = lab.cluster("--history 1m"), []
    for turn, (rate, line) in enumerate(STEADY):
        flags = f"-p {nodes[turn % 3].port} -c 2 -d 200 -q --rps {rate} --duration 3600 {line}"
        writers.append(
            subprocess.Popen(["valkey-benchmark", *flags.split()], stdout=subprocess.DEVNULL)
        )
        lab.stack.callback(writers[-1].kill)

    began = time.monotonic()
    samples: list[tuple[float, float, float, float]] = []
    for turn in count():
        operate(nodes[turn % 3], turn)
        time.sleep(15)
        minute = (time.monotonic() - began) / 60
        memory, disk = (
            sum(size(node) for node in nodes) / MIB for size in (Node.resident, Node.disk)
        )
        files = sum(node.open_files() for node in nodes)
        samples.append((minute, memory, disk, files))
        statuses = nodes[0].http("status")["nodes"]
        writes = sum(node["writes"] for node in statuses)
        held = sum(node["memory"][part] for node in statuses for part in HELD) / MIB
        print(
            f"{minute:4.1f} min: {writes:,} writes, {memory:.0f} MiB resident for {held:.0f} of data, {disk:.0f} MiB on disk, {files} open files",
            flush=True,
        )
        if any(writer.poll() is not None for writer in writers):
            raise RuntimeError("a client was refused")
        if minute >= MINUTES:
            break

    thirds = [[s for s in samples if third <= s[0] * 3 / MINUTES < third + 1] for third in range(3)]
    growing = []
    for column, name in enumerate(("memory", "disk", "open files"), 1):
        levels = [median(sample[column] for sample in third) for third in thirds]
        print(f"{name}, the median of each third: {', '.join(f'{n:.0f}' for n in levels)}")
        growing += [name] if levels[2] > LEVEL * levels[1] else []
    if growing:
        raise RuntimeError(f"still growing: {', '.join(growing)}")
