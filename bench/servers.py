"""Starts asof and Valkey on loopback, and reads what they cost from /proc."""

from __future__ import annotations

import json
import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

HOST = "127.0.0.1"
PATIENCE = 120.0


def wait_until(holds: Callable[[], bool], pause: float = 0.005) -> None:
    deadline = time.monotonic() + PATIENCE
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError("a server did not get ready")
        time.sleep(pause)


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        port: int = listener.getsockname()[1]
        return port


def on_core(core: int | None) -> list[str]:
    return [] if core is None else ["taskset", "-c", str(core)]


class Server:
    """A process that speaks the Redis protocol, and keeps its files in a folder of its own."""

    def __init__(self, folder: Path, port: int, command: list[str]) -> None:
        self.folder, self.port, self.command = folder, port, command
        self.start()

    def start(self) -> None:
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(self.command, cwd=self.folder, stdout=log, stderr=log)
        wait_until(lambda: self.ask("GET ready", PATIENCE).startswith(b"$"))

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def ask(self, line: str, timeout: float = PATIENCE) -> bytes:
        """The first line of the reply, or nothing if there is none."""
        if self.process.poll() is not None:
            raise RuntimeError((self.folder / "log").read_text())
        try:
            with socket.create_connection((HOST, self.port), timeout) as link:
                link.sendall(f"{line}\r\n".encode())
                return link.makefile("rb").readline()
        except OSError:
            return b""

    def pipe(self, lines: Iterable[str]) -> None:
        """Sends many commands, and fails if any does."""
        data = "".join(f"{line}\r\n" for line in lines).encode()
        command = ["valkey-cli", "-p", str(self.port), "--pipe"]
        subprocess.run(command, input=data, check=True, capture_output=True)

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def resident(self, field: str = "VmRSS") -> int:
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))

    def disk(self) -> int:
        usage = subprocess.run(["du", "-sk", self.folder], capture_output=True, check=False)
        return int(usage.stdout.split()[0]) * 1024


class Node(Server):
    """A node of asof."""

    def __init__(self, folder: Path, binary: str, flags: str, core: int | None) -> None:
        port, self.address, self.binary = free_port(), f"{HOST}:{free_port()}", binary
        listen = ["--listen", self.address, "--resp-listen", f"{HOST}:{port}"]
        super().__init__(folder, port, [*on_core(core), binary, "node", *listen, *flags.split()])

    def client(self, line: str) -> list[str]:
        return [self.binary, "--endpoint", self.address, *line.split()]

    def json(self, line: str) -> Any:
        ran = subprocess.run(self.client(f"--json {line}"), capture_output=True, check=False)
        if not ran.stdout:
            raise RuntimeError(ran.stderr.decode())
        return json.loads(ran.stdout)

    def is_even(self) -> bool:
        """Whether the cluster is healthy, with every copy in place and every node leading."""
        status = self.json("status")
        shards, nodes = status["shards"], len(status["nodes"])
        placed = all(len(shard["replicas"]) == nodes for shard in shards)
        return status["healthy"] and placed and len({s["leader"] for s in shards}) == nodes


class Lab:
    """Ends every server that it has started."""

    def __init__(self, binary: str, stack: ExitStack) -> None:
        self.binary, self.stack = binary, stack

    def folder(self) -> Path:
        return Path(self.stack.enter_context(TemporaryDirectory()))

    def node(self, flags: str, core: int | None = None) -> Node:
        node = Node(self.folder(), self.binary, flags, core)
        self.stack.callback(node.kill)
        return node

    def cluster(self) -> list[Node]:
        first = self.node("--data-dir data --name n0")
        join = f"--data-dir data --join {first.address}"
        nodes = [first, *(self.node(f"{join} --name n{n}") for n in (1, 2))]
        wait_until(first.is_even, 0.1)
        return nodes

    def valkey(self, flags: str = "", core: int | None = None) -> Server:
        port = free_port()
        command = ["valkey-server", "--bind", HOST, "--port", str(port), "--save", ""]
        server = Server(self.folder(), port, [*on_core(core), *command, *flags.split()])
        self.stack.callback(server.kill)
        return server


@contextmanager
def open_lab(binary: str) -> Iterator[Lab]:
    with ExitStack() as stack:
        yield Lab(binary, stack)
