"""What it costs to ask who wrote something, and to undo it."""

from __future__ import annotations

from functools import partial

from history import key, record, send
from loads import Figure, alternate, at_most, row, timed
from servers import MILLION, Lab, Node


def changesets(lab: Lab) -> None:
    """`blame`, `log` and a revert of 100 keys, among a million keys and a tenth of that."""

    def prepare(keys: int) -> tuple[Node, int]:
        node = lab.node("--data-dir data")
        send(node, ((b"SET", key(n % keys), record(n % keys, n // keys)) for n in range(2 * keys)))
        file = node.folder / "bad.csv"
        file.write_text("id,price\n" + "".join(f"{key(n * 999).decode()},0\n" for n in range(100)))
        changeset = node.json(f"import {file} --key id")["changeset"]
        for number in range(keys // 1000):
            node.http(f"/v1/caches/default/keys/note{number}?message=why", "PUT")
        return node, changeset

    def run(line: str, node: Node, changeset: int) -> Figure:
        return timed(partial(node.run, line.format(changeset)))

    sizes = [prepare(MILLION), prepare(MILLION // 10)]
    for line in (f"blame {key(1).decode()}", "log --limit 20", "revert --changeset {} --dry-run"):
        large, small = alternate(*(partial(run, line, *size) for size in sizes))
        name = f"`asof {line.split()[0]}`: ten times the keys and history, once"
        row(name, large, small, at_most(1.2, large.value / small.value))


PARTS = (changesets,)
