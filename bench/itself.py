"""What asof's features cost, each against the same work without it."""

from __future__ import annotations

import random
import select
import socket
import time
from collections.abc import Callable
from functools import partial
from statistics import median, quantiles
from threading import Thread

from loads import KEYS, Figure, alternate, at_most, fill, growth, no_goal, rate, row, timed
from servers import HOST, MILLION, Lab, Node

WRITERS = 50


def snapshots(lab: Lab) -> None:
    """A snapshot, and a diff of 100 changes, among ten million keys and among a thousand."""
    nodes = [lab.node("--in-memory"), lab.node("--in-memory")]
    for node, keys in zip(nodes, (10 * MILLION, 1000), strict=True):
        fill(node, keys)

    def snapshot(node: Node) -> Figure:
        took = []
        for _ in range(50):
            took.append(timed(partial(node.http, "snapshots/taken", "PUT")).value)
            node.http("snapshots/taken", "DELETE")
        return Figure(median(took), "ms")

    def diff(node: Node) -> Figure:
        before = node.now()
        node.pipe(f"SET key:{n * 10:012} {before}" for n in range(100))
        line, found = f"--json diff {before} {node.now()}", list[bytes]()
        took = timed(lambda: found.extend(node.run(line).splitlines()))
        if len(found) != 100:
            raise RuntimeError(f"the diff has {len(found)} rows")
        return took

    for name, work in [("Taking a snapshot", snapshot), ("`asof diff` of 100 changes", diff)]:
        many, few = alternate(*(partial(work, node) for node in nodes))
        name += ": ten million keys, a thousand"
        row(name, many, few, at_most(1.5, many.value / few.value))


def versions(lab: Lab) -> None:
    """The oldest and the latest of a million versions, one request at a time."""
    node = lab.node("--in-memory", 0)
    node.ask("SET key:000000000000 first")
    first = node.now()
    rate(node, "SET key:000000000000 __data__", MILLION - 1, "-c 1 -P 999")

    def read(option: str) -> Figure:
        seen = rate(node, f"ASOF.GET key:000000000000 {option}", 20_000, "-c 1")
        return Figure(MILLION / seen.value, "µs", seen.p50, seen.p99)

    oldest, latest = alternate(partial(read, f"AT {first}"), partial(read, ""))
    name = "A read among a million versions: oldest, latest"
    row(name, oldest, latest, at_most(2, oldest.value / latest.value))


def write_latencies(
    node: Node, is_busy: Callable[[], bool], goes_on: Callable[[], bool]
) -> dict[bool, list[float]]:
    """The milliseconds that SETs take, by whether the node `is_busy` at their start or end.

    valkey-benchmark cannot tell its requests apart by time, so this takes its place.
    """
    links = [socket.create_connection((HOST, node.port)) for _ in range(WRITERS)]
    by_number, sent = {link.fileno(): link for link in links}, dict[int, tuple[float, bool]]()
    seen: dict[bool, list[float]] = {False: [], True: []}
    with select.epoll() as ready:
        for link in links:
            ready.register(link, select.EPOLLIN)
            link.send(b"SET key:000000000000 first\r\n")
        while goes_on():
            events, busy = ready.poll(), is_busy()
            for number, _ in events:
                if (reply := by_number[number].recv(512)) != b"+OK\r\n":
                    raise RuntimeError(reply)
                now = time.monotonic()
                if number in sent:
                    began, was_busy = sent[number]
                    seen[busy or was_busy].append((now - began) * 1000)
                sent[number] = now, busy
                by_number[number].send(b"SET key:%012d %064d\r\n" % (random.randrange(KEYS), 0))
    for link in links:
        link.close()
    return seen


def during(node: Node, work: Callable[[], object]) -> list[float]:
    worker = Thread(target=work)
    worker.start()
    return write_latencies(node, lambda: True, worker.is_alive)[True]


def p99(latencies: list[float]) -> Figure:
    return Figure(quantiles(latencies, n=100)[98], "ms")


def disturbance(lab: Lab) -> None:
    """The 99th percentile of write latency while a node of a million keys has other work."""

    def report(name: str, busy: Figure, calm: Figure) -> None:
        row(
            f"p99 of writes during {name}, and without",
            busy,
            calm,
            at_most(3, busy.value / calm.value),
        )

    durable = lab.node("--data-dir data", 0)
    fill(durable, MILLION)
    drafts, end = durable.folder / "data/checkpoints", time.monotonic() + 40
    seen = write_latencies(
        durable, lambda: any(drafts.glob("*.draft")), lambda: time.monotonic() < end
    )
    report("a checkpoint", p99(seen[True]), p99(seen[False]))
    durable.kill()

    node = lab.node("--in-memory", 0)
    fill(node, MILLION)

    def calm() -> Figure:
        return p99(during(node, partial(time.sleep, 1)))

    def scan() -> Figure:
        # No row passes the filter, so the client has nothing to do, and leaves its core to the writers.
        return p99(during(node, partial(node.run, "query --where a=b")))

    def versions_held() -> int:
        return sum(shard["versions"] for shard in node.http("status")["shards"])

    def sweep() -> Figure:
        node.run("cache set default --history 24h")
        for _ in range(2):
            fill(node, MILLION)

        def forget() -> None:
            node.run("--yes cache set default --history 0")
            while versions_held() > 1.2 * MILLION:
                time.sleep(0.02)

        took = p99(during(node, forget))
        node.run("cache set default --history 24h")
        return took

    without, scanning, sweeping = alternate(calm, scan, sweep)
    report("a full scan", scanning, without)
    report("a sweep of two million versions", sweeping, without)


def layouts(lab: Lab) -> None:
    """`marker` and `split`, with a million keys of 16 + 16 bytes."""
    nodes = [lab.node("--in-memory", 0), lab.node("--in-memory", 0)]
    for node, layout in zip(nodes, ("marker", "split"), strict=True):
        node.run(f"cache create db1 --layout {layout}")

    def add(node: Node, rounds: int) -> None:
        rate(
            node,
            "SET key:__rand_int__ __data__",
            rounds * MILLION,
            "--sequential -c 1 -P 1000 -d 16 --dbnum 1",
            MILLION,
        )

    for rounds, name in [(1, "one version"), (15, "sixteen")]:
        marker, split = (growth(n, rounds * MILLION, partial(add, n, rounds)) for n in nodes)
        work = "Memory for a key" if rounds == 1 else "Memory for each further version"
        row(f"{work}: `marker`, `split`", marker, split, no_goal(marker.value / split.value))
        counts = (partial(timed, partial(n.http, "caches/db1/totals")) for n in nodes)
        marker, split = alternate(*counts)
        row(
            f"A count of the latest values, with {name} a key",
            marker,
            split,
            no_goal(marker.value / split.value),
        )


PARTS = (snapshots, versions, disturbance, layouts)
