"""One node beside Valkey, over the Redis protocol."""

from __future__ import annotations

import json
import socket
from functools import partial
from io import BufferedReader
from typing import Any

from loads import (
    GET,
    KEYS,
    RUNS,
    SET,
    Figure,
    alternate,
    at_least,
    at_most,
    cost,
    fill,
    growth,
    no_goal,
    row,
    timed,
)
from servers import HOST, MILLION, Lab, Server

# The cheapest way: no transaction around the two, and no time or number but what makes it unique.
SET_AND_ZADD = (
    "SET key:__rand_1st__ __data__ ; ZADD versions:__rand_1st__ __rand_int__ __data____rand_int__"
)


def cpu(lab: Lab) -> None:
    """Server CPU for GET and SET, in memory."""
    node, valkey, versioned = lab.node("--in-memory", 0), lab.valkey(core=0), lab.valkey(core=0)
    for server in (node, valkey, versioned):
        fill(server, KEYS, 64)
    for depth, name in [(1, "GET"), (16, "GET, 16 deep")]:
        ours, theirs = alternate(*(partial(cost, s, GET, depth) for s in (node, valkey)))
        row(name, ours, theirs, at_least(1, theirs.value / ours.value))
    for depth, name, goal in [(1, "SET", 0.8), (16, "SET, 16 deep", 0.7)]:
        runs = [(node, SET), (valkey, SET), (versioned, SET_AND_ZADD)]
        ours, theirs, kept = alternate(*(partial(cost, *run, depth) for run in runs))
        row(
            f"{name}; Valkey keeps no versions",
            ours,
            theirs,
            at_least(goal, theirs.value / ours.value),
        )
        row(
            f"{name}; it keeps them in a sorted set",
            ours,
            kept,
            at_least(1.2, kept.value / ours.value),
        )


def memory(lab: Lab) -> None:
    """Resident bytes for a million keys of 16 + 16 bytes, and for four more versions of each."""
    node, valkey = lab.node("--in-memory"), lab.valkey()
    ours, theirs = (growth(s, MILLION, partial(fill, s, MILLION)) for s in (node, valkey))
    row("Memory for a key of 16 + 16 bytes", ours, theirs, at_most(0.85, ours.value / theirs.value))

    def add(server: Server, command: str, versions: range) -> None:
        for version in versions:
            server.pipe(command.format(n=n, v=version) for n in range(MILLION))

    zadd = "ZADD versions:{n:012} {v} {v:04}{n:012}"
    add(valkey, zadd, range(1))
    commands = [(node, "SET key:{n:012} {v:04}{n:012}"), (valkey, zadd)]
    grown = (growth(s, 4 * MILLION, partial(add, s, c, range(1, 5))) for s, c in commands)
    ours, theirs = (Figure(figure.value - 16, "bytes") for figure in grown)
    verdict = f"{ours.value / theirs.value:.2f}x | at most 32 bytes"
    verdict += ", **missed**" if ours.value > 32 else ""
    row("A further version, beyond its value (sorted set)", ours, theirs, verdict)


def restart(lab: Lab) -> None:
    """From kill -9 to the first answer, with a million keys."""
    servers = [lab.node("--data-dir data"), lab.valkey()]
    for server in servers:
        fill(server, MILLION)
    servers[1].ask("SAVE")

    def again(server: Server) -> Figure:
        server.kill()
        return timed(server.start)

    ours, theirs = alternate(*(partial(again, server) for server in servers))
    row(
        "Restart with a million keys (RDB file)",
        ours,
        theirs,
        at_most(2, ours.value / theirs.value),
    )


def read_reply(replies: BufferedReader) -> Any:
    line = replies.readline()
    if line.startswith(b"*"):
        return [read_reply(replies) for _ in range(int(line[1:]))]
    return replies.read(int(line[1:]) + 2)[:-2]


def count_in_client(valkey: Server, group: str) -> int:
    with socket.create_connection((HOST, valkey.port)) as link, link.makefile("rb") as replies:
        cursor, found = b"0", 0
        while True:
            link.sendall(b"SCAN %s COUNT 1000\r\n" % cursor)
            cursor, keys = read_reply(replies)
            if keys:
                link.sendall(b"MGET %s\r\n" % b" ".join(keys))
                found += sum(json.loads(value)["group"] == group for value in read_reply(replies))
            if cursor == b"0":
                return found


def count(lab: Lab) -> None:
    """A filtered count over a million JSON rows."""
    node, valkey = lab.node("--in-memory", 0), lab.valkey(core=0)
    for server in (node, valkey):
        server.pipe(
            f"""SET row:{n} '{{"id":"{n}","group":"g{n % 20}","price":"{n % 997}.25"}}'"""
            for n in range(MILLION)
        )

    def check(found: int) -> None:
        if found != MILLION // 20:
            raise RuntimeError(f"the count is {found}")

    ours = partial(timed, lambda: check(node.json("query --where group=g7 --count")["count"]))
    theirs = partial(timed, lambda: check(count_in_client(valkey, "g7")))
    before = valkey.cpu_seconds()
    took = alternate(ours, theirs)
    spent = Figure((valkey.cpu_seconds() - before) * 1000 / RUNS, "ms")
    name = "Filtered count of a million rows (SCAN, MGET)"
    row(name, took[0], took[1], at_least(5, took[1].value / took[0].value))
    row(
        "The same, if Valkey's client took no time",
        took[0],
        spent,
        no_goal(spent.value / took[0].value),
    )


def scale(lab: Lab) -> None:
    """From a million keys of 16 + 16 bytes to ten million."""
    servers = [lab.node("--in-memory", 0), lab.valkey(core=0)]
    empty, sizes, costs = [server.resident() for server in servers], [], []
    for keys in (MILLION, 10 * MILLION):
        if keys > MILLION:
            servers[0].kill()
            servers[0].start()
        for server in servers:
            fill(server, keys)
        sizes.append([(s.resident() - e) / keys for s, e in zip(servers, empty, strict=True)])
        runs = (partial(cost, s, command, 16, keys) for command in (GET, SET) for s in servers)
        costs.append(alternate(*runs))
    ours, theirs = (Figure(size, "bytes") for size in sizes[1])
    change = f"{sizes[1][0] / sizes[0][0]:.2f}x and {sizes[1][1] / sizes[0][1]:.2f}x of a million's"
    row("Memory for a key, at ten million", ours, theirs, f"{change} | level")
    for first, name in [(0, "GET"), (2, "SET")]:
        few, many = (figures[first : first + 2] for figures in costs)
        kept = [before.value / after.value for before, after in zip(few, many, strict=True)]
        verdict = f"{kept[0]:.2f}x and {kept[1]:.2f}x of a million's speed | no less than Valkey's"
        verdict += ", **missed**" if kept[0] < kept[1] else ""
        row(f"{name}, 16 deep, at ten million", many[0], many[1], verdict)


PARTS = (cpu, memory, restart, count, scale)
