"""The commands that programs send, on one node beside Valkey: durable, and in memory."""

from __future__ import annotations

from functools import partial

from loads import GET, KEYS, MGET, MSET, SET, alternate, at_least, fill, rate_for, row
from servers import SYNCED, Lab, Server

# Each command, with its goals unpipelined and 16 deep, as shares of Valkey's rate.
COMMANDS = {
    "GET": (GET, 1.0, 1.0),
    "MGET of 10": (MGET, 0.9, 0.8),
    "SET": (SET, 1.0, 1.0),
    "SET … EX": (f"{SET} EX 3600", 1.0, 0.9),
    "EXPIRE": ("EXPIRE key:__rand_int__ 3600", 1.0, 0.9),
    "INCR": ("INCR count:__rand_int__", 1.0, 0.9),
    "MSET of 10": (MSET, 0.7, 0.5),
}


def compare(node: Server, valkey: Server) -> None:
    for server in (node, valkey):
        fill(server, KEYS, 64)
    for name, (command, *goals) in COMMANDS.items():
        for depth, goal in zip((1, 16), goals, strict=True):
            ours, theirs = alternate(
                *(partial(rate_for, s, command, depth) for s in (node, valkey))
            )
            work = name if depth == 1 else f"{name}, {depth} deep"
            row(work, ours, theirs, at_least(goal, ours.value / theirs.value))


def durable(lab: Lab) -> None:
    """Requests a second, with each write synced before its reply (`appendfsync always`)."""
    compare(lab.node("--data-dir data", 0), lab.valkey(SYNCED, 0))


def in_memory(lab: Lab) -> None:
    """Requests a second, with no disk."""
    compare(lab.node("--in-memory", 0), lab.valkey(core=0))


PARTS = (durable, in_memory)
