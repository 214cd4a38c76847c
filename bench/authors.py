"""What it costs to record who wrote something, to ask for it, and to undo it."""

from __future__ import annotations

import re
from functools import partial

from history import key, record, send
from loads import Figure, alternate, at_most, rate, row, timed
from servers import MILLION, Lab, Node


def instructions(lab: Lab) -> None:
    """What a plain SET takes in user mode, as callgrind counts it. Compare builds with --binary."""

    def count(requests: int, depth: int) -> int:
        # With several threads, the count would depend on how they meet at locks.
        node = lab.node("--in-memory", 0)
        node.kill()
        place = node.command.index(node.binary)
        node.command[place:place] = ["valgrind", "--tool=callgrind"]
        node.start()
        rate(node, "SET key:__rand_int__ __data__", requests, f"-P {depth}", 10_000)
        node.process.terminate()
        node.process.wait()
        return int(re.findall(r"Collected : (\d+)", (node.folder / "log").read_text())[0])

    for depth, requests in ((1, 100_000), (16, 400_000)):
        each = (count(50_000 + requests, depth) - count(50_000, depth)) / requests
        print(f"| Instructions for a SET, {depth} deep | {each:,.0f} |")


def changesets(lab: Lab) -> None:
    """`blame`, `log` and a revert of 100 keys, among a million keys and a tenth of that."""

    def prepare(keys: int) -> tuple[Node, int]:
        node = lab.node("--data-dir data")
        send(node, ((b"SET", key(n % keys), record(n % keys, n // keys)) for n in range(2 * keys)))
        file = node.folder / "bad.csv"
        file.write_text("id,price\n" + "".join(f"{key(n * 999).decode()},0\n" for n in range(100)))
        changeset = node.json(f"import {file} --key id")["changeset"]
        for number in range(keys // 1000):
            node.http(f"caches/default/keys/note{number}?message=why", "PUT")
        return node, changeset

    def run(line: str, node: Node, changeset: int) -> Figure:
        return timed(partial(node.run, line.format(changeset)))

    sizes = [prepare(MILLION), prepare(MILLION // 10)]
    for line in (f"blame {key(1).decode()}", "log --limit 20", "revert --changeset {} --dry-run"):
        large, small = alternate(*(partial(run, line, *size) for size in sizes))
        name = f"`asof {line.split()[0]}`: ten times the keys and history, once"
        row(name, large, small, at_most(1.2, large.value / small.value))


PARTS = (instructions, changesets)
