"""Hashes, sets, sorted sets, lists and scripts, on durable nodes beside Valkey."""

from __future__ import annotations

import subprocess
from functools import partial

from loads import KEYS, Figure, alternate, at_least, at_most, growth, no_goal, rate, rate_for, row
from servers import MILLION, SYNCED, Lab, Node, Server, open_lab

DURABLE = "--data-dir data"
HSET = "HSET hash:__rand_int__ field __data__"
LPUSH = "LPUSH list __data__"
# Each command, with one that gives it something to read.
COMMANDS = {
    "HSET": (HSET, None),
    "HGET": ("HGET hash:__rand_int__ field", HSET),
    "SADD": ("SADD set element:__rand_int__", None),
    "ZADD": ("ZADD ranks __rand_int__ element:__rand_int__", None),
    "LPUSH": (LPUSH, None),
    "LPOP": ("LPOP list", LPUSH + " __data__" * 4),
}
RATE_LIMIT = """
local count = redis.call('INCR', KEYS[1])
if count == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end
return count
"""
TRANSFER = "redis.call('DECR', KEYS[1]) return redis.call('INCR', KEYS[2] or ARGV[1])"


def pair(lab: Lab) -> tuple[Server, Server]:
    return lab.node(DURABLE, 0), lab.valkey(SYNCED, 0)


def collections(lab: Lab) -> None:
    """Requests a second, with each write synced before its reply."""
    for name, (command, filler) in COMMANDS.items():
        with open_lab(lab.binary) as fresh:
            servers = pair(fresh)
            if filler:
                for server in servers:
                    rate(server, filler, KEYS, "--sequential")
            ours, theirs = alternate(*(partial(rate_for, s, command, 1) for s in servers))
        row(name, ours, theirs, at_least(0.7, ours.value / theirs.value))


def load_script(server: Server, source: str = RATE_LIMIT) -> str:
    line = ["valkey-cli", "-p", str(server.port), "SCRIPT", "LOAD", source]
    return subprocess.run(line, check=True, capture_output=True, text=True).stdout.strip()


def scripts(lab: Lab) -> None:
    """A script that counts a caller's requests in a window."""
    for name, key in (("many keys", "limit:__rand_int__"), ("one key", "limit")):
        with open_lab(lab.binary) as fresh:
            runs = (
                partial(rate_for, s, f"EVALSHA {load_script(s)} 1 {key} 60", 1) for s in pair(fresh)
            )
            ours, theirs = alternate(*runs)
        row(f"A rate limit, on {name}", ours, theirs, at_least(0.5, ours.value / theirs.value))


def undeclared(lab: Lab) -> None:
    """A script on two keys, through one node of three, that declares only one of them."""
    node = lab.cluster()[0]
    sha, keys = load_script(node, TRANSFER), "from:__rand_int__ to:__rand_int__"
    one, both = alternate(
        *(partial(rate_for, node, f"EVALSHA {sha} {n} {keys}", 1) for n in (1, 2))
    )
    row("One key declared, against both", one, both, no_goal(one.value / both.value))


def history_bytes(node: Node) -> int:
    node.now()
    held: int = node.http("status")["nodes"][0]["memory"]["history"]
    return held


def one_member(lab: Lab) -> None:
    """Changing one field of a hash of 100,000, against one of ten."""
    changes, times, sizes = 2000, [], []
    for members in (KEYS, 10):
        node = lab.node(DURABLE, 0)
        node.pipe(f"HSET hash field:{n:06} {n:016}" for n in range(members))

        def change(node: Node = node) -> Figure:
            seen = rate(node, "HSET hash field:000005 0000__rand_int__", changes, "-c 1")
            return Figure(MILLION / seen.value, "µs", seen.p50, seen.p99)

        before = history_bytes(node)
        for _ in range(10):
            change()
        sizes.append(Figure((history_bytes(node) - before) / (10 * changes), "bytes"))
        times.append(change)
    large, small = alternate(*times)
    row("The time of a change", large, small, at_most(2, large.value / small.value))
    large, small = sizes
    row("Its history", large, small, at_most(1, large.value / small.value))


def hashes(lab: Lab) -> None:
    """Resident bytes for each of a million hashes of five short fields."""
    fields = "name user{n} mail u{n}@example.org age 42 city Oslo plan free"

    def add(server: Server) -> None:
        server.pipe(f"HSET user:{n:011} {fields.format(n=n)}" for n in range(MILLION))

    ours, theirs = (growth(s, MILLION, partial(add, s)) for s in pair(lab))
    row("A hash of five short fields", ours, theirs, at_most(1.5, ours.value / theirs.value))


PARTS = (collections, scripts, undeclared, one_member, hashes)
