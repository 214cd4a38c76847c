"""The commands that programs send, on one node beside Valkey: durable, and in memory."""

from __future__ import annotations

from functools import partial

from loads import GET, KEYS, MGET, MSET, SET, alternate, at_least, fill, rate_for, row
from servers import SYNCED, Lab, open_lab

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


def compare(lab: Lab, our_flags: str, their_flags: str) -> None:
    for name, (command, *goals) in COMMANDS.items():
        for depth, goal in zip((1, 16), goals, strict=True):
            # With new servers, no checkpoint or rewrite of an earlier row runs into this one.
            with open_lab(lab.binary) as fresh:
                servers = fresh.node(our_flags, 0), fresh.valkey(their_flags, 0)
                for server in servers:
                    fill(server, KEYS, 64)
                ours, theirs = alternate(*(partial(rate_for, s, command, depth) for s in servers))
            work = name if depth == 1 else f"{name}, {depth} deep"
            row(work, ours, theirs, at_least(goal, ours.value / theirs.value))


def durable(lab: Lab) -> None:
    """Requests a second, with each write synced before its reply (`appendfsync always`)."""
    compare(lab, "--data-dir data", SYNCED)


def in_memory(lab: Lab) -> None:
    """Requests a second, with no disk."""
    compare(lab, "--in-memory", "")


PARTS = (durable, in_memory)
