#!/usr/bin/env python3
"""Upgrades three nodes of the last release to this build, one at a time, under writers and readers.

One node goes back to the old release on the way, and an old node joins and leaves. It fails if a
write is lost, a read is wrong, or the format moves too early or never.
"""

from __future__ import annotations

import argparse
import json
import socket
import subprocess
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO

from measure import build
from servers import HOST, MIB, Lab, Node, open_lab, wait_until

BATCH_KEYS = [f"batch:{n}" for n in range(8)]


class Refused(Exception):
    """An error reply. Only UNKNOWN leaves open whether a write was applied."""


def read_reply(replies: BinaryIO) -> list[bytes]:
    """The strings and numbers of one reply."""
    line = replies.readline().strip()
    kind, rest = line[:1], line[1:]
    if not line:
        raise ConnectionError("the node hung up")
    if kind == b"-":
        raise Refused(rest.decode())
    if kind == b"*":
        return [item for _ in range(int(rest)) for item in read_reply(replies)]
    if kind == b"$":
        return [b"0"] if rest == b"-1" else [replies.readline().strip()]
    return [rest]


class Client:
    """Counts up a key of its own and writes batches through one node, and checks what it reads."""

    def __init__(self, node: Node, key: str) -> None:
        self.node, self.key = node, key
        self.acknowledged = self.unknown = self.reads = 0
        self.stopped = threading.Event()

    def run(self) -> None:
        while not self.stopped.wait(0.02):
            try:
                with socket.create_connection((HOST, self.node.port), 20) as link:
                    replies = link.makefile("rb")
                    while not self.stopped.wait(0.005):
                        self.take_turn(link, replies)
            except Refused as error:
                if not str(error).startswith(("TRYAGAIN", "UNKNOWN")):
                    raise
            except OSError:
                pass

    def take_turn(self, link: socket.socket, replies: BinaryIO) -> None:
        def ask(line: str) -> list[bytes]:
            link.sendall(f"{line}\r\n".encode())
            return read_reply(replies)

        self.unknown += 1
        ask(f"INCR {self.key}")
        self.acknowledged, self.unknown = self.acknowledged + 1, self.unknown - 1
        self.check(int(ask(f"GET {self.key}")[0]))
        ask("MSET " + " ".join(f"{key} {self.key}:{self.acknowledged}" for key in BATCH_KEYS))
        ask("ASOF.AT read-time")
        values = ask(f"MGET {' '.join(BATCH_KEYS)}")
        ask("ASOF.AT LATEST")
        if len(set(values)) > 1:
            raise AssertionError(f"a snapshot has part of a batch: {values}")
        self.reads += 2

    def check(self, count: int) -> None:
        if not self.acknowledged <= count <= self.acknowledged + self.unknown:
            raise AssertionError(f"{self.key} is {count} after {self.acknowledged} increments")


def format_of(node: Node) -> int:
    version: int = json.loads((node.folder / "data/node.json").read_text())["format"]
    return version


def restart_as(node: Node, binary: Path) -> None:
    node.process.terminate()
    if node.process.wait() != 0:
        raise RuntimeError((node.folder / "log").read_text())
    node.command[0] = node.binary = str(binary)
    node.start()


def write_checkpoints(nodes: list[Node]) -> None:
    """Writes until every node has replaced the checkpoint of every shard."""
    began = time.time()

    def is_replaced(node: Node) -> bool:
        files = (node.folder / "data/checkpoints").glob("shard-*.checkpoint")
        return sum(file.stat().st_mtime > began for file in files) == 2

    def write() -> bool:
        nodes[-1].pipe(f"SET bulk:{n} {'x' * (MIB // 32)}" for n in range(64))
        return all(map(is_replaced, nodes))

    wait_until(write, 0.2)


def upgrade(lab: Lab, new: Path) -> None:
    old = lab.binary
    # With a long history the data would grow as fast as the log, and no checkpoint would fall due.
    nodes = lab.cluster("--shards 2 --tick 200ms --history 2s")
    for line in (
        "cache create rates --bitemporal",
        "put usd 1.1 --cache rates --valid-from 2020-01-01",
    ):
        nodes[0].run(line)
    nodes[0].pipe(f"SET row:{n} {n} EX 86400" for n in range(1000))
    nodes[0].run("snapshot create before")
    digest = nodes[0].json("snapshot verify before")["digest"]
    clients = [Client(node, f"count:{n}") for n, node in enumerate(nodes)]

    def step(what: str, action: Callable[[], object], expected_format: int = 1) -> None:
        action()
        for node in nodes:
            wait_until(node.is_even, 0.1)
        before = [client.reads for client in clients]
        wait_until(lambda: all(c.reads > was + 20 for c, was in zip(clients, before, strict=True)))
        wait_until(lambda: all(format_of(node) >= expected_format for node in nodes))
        formats = [format_of(node) for node in nodes]
        digests = {node.json("snapshot verify before")["digest"] for node in nodes}
        nodes[0].run("snapshot verify now")
        if formats != [expected_format] * 3 or digests != {digest}:
            raise AssertionError(f"after {what}: formats {formats}, digests {digests}")
        print(f"{what}: format {expected_format}, all copies agree", flush=True)

    def join_and_leave() -> None:
        guest = lab.node(f"--data-dir data --name guest --join {nodes[0].address}")
        for line in ("cluster drain n2", "snapshot verify before", "cluster rebalance"):
            guest.run(line)
        nodes[0].run("cluster remove guest --yes")

    with ThreadPoolExecutor(len(clients)) as pool:
        running = [pool.submit(client.run) for client in clients]
        try:
            step("three old nodes", lambda: write_checkpoints(nodes))
            step("n0 is new", lambda: restart_as(nodes[0], new))
            step("n1 is new", lambda: restart_as(nodes[1], new))
            step("all have written checkpoints", lambda: write_checkpoints(nodes))
            step("an old node has come and gone", join_and_leave)
            step("n0 is old again", lambda: restart_as(nodes[0], old))
            step("n0 is new again", lambda: restart_as(nodes[0], new))
            step("n2 is new", lambda: restart_as(nodes[2], new), 2)
            step("all have written checkpoints", lambda: write_checkpoints(nodes), 2)
            step("n1 has restarted", lambda: restart_as(nodes[1], new), 2)
        finally:
            for client in clients:
                client.stopped.set()
            for result in running:
                result.result()

    for client in clients:
        client.check(int(nodes[0].run(f"get {client.key}")))
    nodes[2].kill()
    command = [str(old), *nodes[2].command[1:]]
    refusal = subprocess.run(command, cwd=nodes[2].folder, capture_output=True, check=False)
    if b"needs a newer release" not in refusal.stderr:
        raise AssertionError(f"the old release says of an upgraded folder: {refusal.stderr!r}")
    totals = [sum(getattr(c, name) for c in clients) for name in ("acknowledged", "unknown")]
    print(f"{totals[0]} increments and as many batches; {totals[1]} of unknown outcome; none lost")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old", type=Path, help="the binary of the last release")
    parser.add_argument("--binary", type=Path, help="upgrade to this build, and make none")
    args = parser.parse_args()
    new = args.binary.resolve() if args.binary else build()
    with open_lab(args.old.resolve()) as lab:
        upgrade(lab, new)


if __name__ == "__main__":
    main()
