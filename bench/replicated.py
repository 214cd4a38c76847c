"""Three nodes over the Redis protocol, beside a Valkey primary with two replicas. All share the cores."""

from __future__ import annotations

import selectors
import socket
import subprocess
import time
from collections.abc import Generator
from dataclasses import replace
from functools import partial

from loads import (
    GET,
    KEYS,
    MGET,
    MSET,
    SET,
    Figure,
    alternate,
    at_least,
    at_most,
    fill,
    no_goal,
    rate_for,
    row,
)
from servers import HOST, MIB, Lab, Server

CONTENDERS = 8
LARGE_WRITERS = 4
SECONDS = 2


def measure(server: Server, command: str, depth: int = 1) -> Figure:
    return rate_for(server, command, depth, SECONDS, core=None)


def awaited(primary: Server, depth: int) -> Figure:
    """SETs, with each pipeline ending in a wait until a majority has synced it."""
    seen = measure(primary, f"{depth} {SET} ; WAITAOF 1 1 0")
    return replace(seen, value=seen.value * depth / (depth + 1))


def replicated(lab: Lab) -> None:
    """Requests a second through one node of three, all durable."""
    node, primary = lab.cluster()[0], lab.valkey_with_replicas()
    for server in (node, primary):
        fill(server, KEYS, 64)
    for depth, suffix in [(1, ""), (16, ", 16 deep")]:
        runs = (partial(measure, server, SET, depth) for server in (node, primary))
        ours, theirs, waited = alternate(*runs, partial(awaited, primary, depth))
        name = f"SET{suffix}; Valkey"
        row(f"{name} waits for no replica", ours, theirs, at_least(0.6, ours.value / theirs.value))
        row(f"{name} waits with WAITAOF", ours, waited, no_goal(ours.value / waited.value))
        ours, theirs = alternate(*(partial(measure, s, GET, depth) for s in (node, primary)))
        row(f"GET{suffix}", ours, theirs, at_least(0.5, ours.value / theirs.value))
    for name, many, one, goal in [("SET", MSET, SET, 0.5), ("GET", MGET, GET, 0.7)]:
        ours, single = alternate(partial(measure, node, many), partial(measure, node, one))
        row(
            f"M{name} of 10; our own {name}",
            ours,
            single,
            at_least(goal, ours.value / single.value),
        )


def increments(link: socket.socket) -> Generator[int, bytes, None]:
    """Adds to a key as redis-py's transactions do. Takes replies, and yields the commits so far."""
    commits = 0
    while True:
        link.sendall(b"WATCH hot\r\n")
        yield commits
        link.sendall(b"GET hot\r\n")
        value = int((yield commits).split()[1])
        link.sendall(b"MULTI\r\nSET hot %d\r\nEXEC\r\n" % (value + 1))
        reply = b""
        while not reply.endswith((b"*-1\r\n", b"*1\r\n+OK\r\n")):
            reply += yield commits
        commits += reply.endswith(b"+OK\r\n")


def commit_rate(server: Server) -> Figure:
    server.ask("SET hot 0")
    commits = {}
    with selectors.DefaultSelector() as ready:
        for _ in range(CONTENDERS):
            link = socket.create_connection((HOST, server.port))
            client = increments(link)
            commits[link] = next(client)
            ready.register(link, selectors.EVENT_READ, (link, client))
        end = time.monotonic() + SECONDS
        while time.monotonic() < end:
            for key, _ in ready.select(1):
                link, client = key.data
                commits[link] = client.send(link.recv(512))
    for link in commits:
        link.close()
    return Figure(sum(commits.values()) / SECONDS, "a second")


def contended(lab: Lab) -> None:
    """WATCH and MULTI commits of eight connections on one key, on three durable nodes."""
    node, primary = lab.cluster()[0], lab.valkey_with_replicas()
    ours, theirs = alternate(partial(commit_rate, node), partial(commit_rate, primary))
    row("Commits on one key", ours, theirs, at_least(0.25, ours.value / theirs.value))


def large_values(lab: Lab) -> None:
    """One connection's SETs beside four that write values of 1 MiB, on three nodes in memory."""
    node = lab.cluster(storage="--in-memory")[0]

    def p99() -> Figure:
        return Figure(rate_for(node, SET, 1, SECONDS, "-c 1", core=None).p99 or 0, "ms")

    def disturbed() -> Figure:
        flags = f"-p {node.port} -c {LARGE_WRITERS} -d {MIB} -r 64 --duration {SECONDS}"
        line = ["valkey-benchmark", *flags.split(), "SET", "large:__rand_int__", "__data__"]
        with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
            return p99()

    busy, calm = alternate(disturbed, p99)
    row("p99 beside large writers, and without", busy, calm, at_most(10, busy.value / calm.value))


PARTS = (replicated, contended, large_values)
