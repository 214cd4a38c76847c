"""What history costs once it is on disk, and what a backup of it does."""

from __future__ import annotations

import json
import random
import socket
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from statistics import median_low

from loads import RUNS, Figure, alternate, at_least, at_most, rate, row, timed
from servers import HOST, MIB, MILLION, Lab, Node, wait_until

LIMIT = 256
SMALL = f"--data-dir data --max-memory {LIMIT}MiB"
KEYS = 20_000
# Values are cut from this at random, so that they neither compress nor resemble each other.
NOISE = random.Random(0).randbytes(32 * MIB)
Command = tuple[bytes, ...]


def noise(size: int) -> bytes:
    start = random.randrange(len(NOISE) - size)
    return NOISE[start : start + size]


def key(number: int) -> bytes:
    return b"key:%012d" % number


def send(node: Node, commands: Iterable[Command]) -> None:
    """Sends SETs in pipelines, on four connections, and fails if any is refused."""

    def pipeline(link: socket.socket, run: list[Command]) -> None:
        parts = (
            b"*%d\r\n" % len(c) + b"".join(b"$%d\r\n%b\r\n" % (len(w), w) for w in c) for c in run
        )
        link.sendall(b"".join(parts))
        if (replies := link.recv(5 * len(run), socket.MSG_WAITALL)) != b"+OK\r\n" * len(run):
            raise RuntimeError(replies.replace(b"+OK\r\n", b"")[:300] + link.recv(300))

    links, left = [socket.create_connection((HOST, node.port)) for _ in range(4)], iter(commands)
    with ThreadPoolExecutor(len(links)) as threads:
        while runs := [run for _ in links if (run := list(islice(left, 500)))]:
            list(threads.map(pipeline, links, runs))
    for link in links:
        link.close()


def overwrites(count: int, size: int = 1024) -> Iterator[Command]:
    return ((b"SET", key(n % KEYS), noise(size)) for n in range(count))


def cache(node: Node) -> dict[str, int]:
    figures: dict[str, int] = node.json("cache list")
    return figures


def settle(node: Node) -> None:
    """Waits until the archive has not changed for three seconds."""
    folder, before = node.folder / "data/archive", None
    while before != (before := sorted(folder.iterdir())):
        time.sleep(3)


def flood(lab: Lab) -> None:
    """A node with 256 MiB takes 5 GiB of overwrites, and another 20 million keys that expire."""

    def run(
        name: str, tenth: Callable[[int], Iterable[Command]], probe: Callable[[int], bytes]
    ) -> None:
        node, began, seen, levels = lab.node(SMALL), time.monotonic(), [], []
        for step in range(10):
            send(node, tenth(step))
            value = noise(8).hex()
            node.ask(f"SET {probe(step).decode()} {value} EX 5")
            seen.append((probe(step).decode(), node.now(), value))
            levels.append(f"{node.resident() / MIB:.0f}")
        took, held = time.monotonic() - began, cache(node)
        is_whole = held["horizon"] == 0 and all(
            node.run(f"get {name} --at {epoch}").decode() == value for name, epoch, value in seen
        )
        peak = Figure(node.resident("VmHWM") / MIB, "MiB")
        row(
            f"{name}: peak memory, limit",
            peak,
            Figure(LIMIT, "MiB"),
            at_most(1.25, peak.value / LIMIT),
        )
        print(f"{took:.0f} s; MiB after each tenth: {', '.join(levels)}", end="")
        print(
            f"; {held['archive_bytes'] / MIB:,.0f} MiB archived; every epoch readable: {is_whole}"
        )
        node.kill()

    def sessions(step: int) -> Iterator[Command]:
        numbers = range(step * 2 * MILLION, (step + 1) * 2 * MILLION)
        return ((b"SET", key(n), noise(32), b"EX", b"3") for n in numbers)

    run("5 GiB of overwrites", lambda _: overwrites(5 * MIB // 10), key)
    run("20 million keys that expire", sessions, lambda step: key(step * 2 * MILLION))


def moving(lab: Lab) -> None:
    """Writes of 240 bytes from 50 clients, before history moves to disk and while it does."""
    command, pairs = "SET key:__rand_int__ " + "__rand_int__" * 20, []
    for _ in range(RUNS):
        node = lab.node(SMALL)
        before = rate(node, command, 100_000, keys=KEYS)
        if cache(node)["archive_bytes"]:
            raise RuntimeError("history has moved too early")
        send(node, overwrites(200_000, 240))
        archived = cache(node)["archive_bytes"]
        during = rate(node, command, 500_000, keys=KEYS)
        if cache(node)["archive_bytes"] <= archived:
            raise RuntimeError("no history has moved")
        pairs.append((during, before))
        node.kill()
    during, before = (median_low(figures) for figures in zip(*pairs, strict=True))
    row(
        "Writes: while history moves, before",
        during,
        before,
        at_least(0.8, during.value / before.value),
    )
    during, before = (
        Figure(median_low(f.p99 or 0 for f in each), "ms") for each in zip(*pairs, strict=True)
    )
    row("Their p99", during, before, at_most(2, during.value / before.value))


def archived(lab: Lab) -> None:
    """Reads, a diff and a restart, with 2 GiB of history and with a tenth of that."""
    nodes, spans = [lab.node(SMALL), lab.node(SMALL)], []
    for node, count in zip(nodes, (2 * MILLION, 200_000), strict=True):
        send(node, overwrites(KEYS))
        first = node.now()
        send(node, ((b"SET", key(n * 200), b"changed") for n in range(100)))
        spans.append((first, node.now()))
        send(node, overwrites(count))
        settle(node)
    large, recent = nodes[0], nodes[0].now()

    def read(epoch: int) -> Figure:
        seen = rate(large, f"ASOF.GET key:__rand_int__ AT {epoch}", 20_000, "-c 1", KEYS)
        return Figure(MILLION / seen.value, "µs", seen.p50, seen.p99)

    old, new = alternate(partial(read, spans[0][0]), partial(read, recent))
    row("Reading a version: archived, in memory", old, new, at_most(3, old.value / new.value))

    def diff(node: Node, span: tuple[int, int]) -> Figure:
        found = list[bytes]()
        took = timed(
            lambda: found.extend(node.run(f"--json diff {span[0]} {span[1]}").splitlines())
        )
        if len(found) != 100:
            raise RuntimeError(f"the diff has {len(found)} rows")
        return took

    much, little = alternate(*(partial(diff, *pair) for pair in zip(nodes, spans, strict=True)))
    name = "`asof diff` of 100 archived changes: ten times the history, once"
    row(name, much, little, at_most(1.2, much.value / little.value))

    def restart(node: Node) -> Figure:
        # How much log there is to replay depends on where a node is between two checkpoints.
        send(node, overwrites(random.randrange(5000, 20_000)))
        node.kill()
        return timed(node.start)

    much, little = alternate(*(partial(restart, node) for node in nodes))
    row(
        "A restart: ten times the history, once",
        much,
        little,
        at_most(1.5, much.value / little.value),
    )


def record(number: int, price: int) -> bytes:
    """A row that differs from the others in every field, and from its own past in the price."""
    text = random.Random(number).randbytes(60).hex()
    fields = {"id": number, "name": text[:24], "street": text[24:56], "price": price}
    return json.dumps(fields | {"email": f"{text[56:72]}@example.com", "note": text[72:]}).encode()


def rows(lab: Lab) -> None:
    """100,000 JSON rows are backed up, and then their prices change 40 times."""
    count, node = 100_000, lab.node(SMALL)
    template = [record(n, -1).split(b"-1, ") for n in range(count)]

    def write(numbers: Iterable[int]) -> None:
        send(
            node,
            (
                (b"SET", key(n), (b"%d, " % random.randrange(10**5)).join(template[n]))
                for n in numbers
            ),
        )

    write(range(count))
    first = Figure(
        node.json("backup create " + (place := str(lab.folder())))["bytes_sent"], "bytes"
    )
    write(random.sample(range(count), count // 100))
    second = Figure(node.json(f"backup create {place}")["bytes_sent"], "bytes")
    row(
        "A backup: after 1% changed, the first",
        second,
        first,
        at_most(0.05, second.value / first.value),
    )

    for _ in range(40):
        write(range(count))
    settle(node)
    size, held = len(record(count // 2, 12345)), cache(node)
    # This overstates the versions that are still in memory, and so the cost of the others.
    each = Figure(held["archive_bytes"] / (held["versions"] - held["bytes"] / size), "bytes")
    row(
        "Disk for a version in which one field changed, the row",
        each,
        Figure(size, "bytes"),
        at_most(0.33, each.value / size),
    )

    took = timed(partial(node.run, f"backup create {place}")).value / 1000
    print(f"{held['versions']:,} versions: backed up in {took:.0f} s", end="")
    copy = lab.node(SMALL)
    wait_until(copy.is_even)
    print(f", restored in {timed(partial(copy.run, f'backup restore {place}')).value / 1000:.0f} s")


PARTS = (flood, moving, archived, rows)
