"""Starts asof, Valkey and etcd on loopback, and reads what they cost from /proc."""

from __future__ import annotations

import json
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

HOST = "127.0.0.1"
WAIT_LIMIT = 120.0
MILLION = 1_000_000
MIB = 1 << 20
SYNCED = "--appendonly yes --appendfsync always"


def wait_until(holds: Callable[[], bool], pause: float = 0.005) -> None:
    deadline = time.monotonic() + WAIT_LIMIT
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


def fetch(url: str, body: bytes | None = None, method: str | None = None) -> bytes:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, body, method=method), timeout=WAIT_LIMIT) as reply:
        content: bytes = reply.read()
        return content


class Process:
    """A server that keeps its files in a folder of its own."""

    def __init__(self, folder: Path, command: list[str]) -> None:
        self.folder, self.command = folder, command
        self.start()

    def start(self) -> None:
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(self.command, cwd=self.folder, stdout=log, stderr=log)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def check_alive(self) -> None:
        if self.process.poll() is not None:
            raise RuntimeError((self.folder / "log").read_text())

    def cpu_seconds(self) -> float:
        """The time that it has run, in user and kernel mode, on all its threads."""
        # This is how Linux numbers the CPU clock of another process.
        return time.clock_gettime(~self.process.pid << 3 | 2)

    def resident(self, field: str = "VmRSS") -> int:
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))

    def written(self) -> int:
        """The bytes that it has handed to files and sockets."""
        lines = Path(f"/proc/{self.process.pid}/io").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("wchar"))

    def disk(self) -> int:
        usage = subprocess.run(["du", "-sk", self.folder], capture_output=True, check=False)
        return int(usage.stdout.split()[0]) * 1024

    def open_files(self) -> int:
        return sum(1 for _ in Path(f"/proc/{self.process.pid}/fd").iterdir())


class Server(Process):
    """A process that speaks the Redis protocol."""

    def __init__(self, folder: Path, port: int, command: list[str]) -> None:
        self.port = port
        super().__init__(folder, command)

    def start(self) -> None:
        super().start()
        wait_until(lambda: self.ask("GET ready").startswith(b"$"))

    def ask(self, line: str) -> bytes:
        """The first line of the reply, or nothing if there is none."""
        self.check_alive()
        try:
            with socket.create_connection((HOST, self.port), WAIT_LIMIT) as link:
                link.sendall(f"{line}\r\n".encode())
                return link.makefile("rb").readline()
        except OSError:
            return b""

    def pipe(self, lines: Iterable[str]) -> None:
        """Sends many commands, and fails if any does."""
        data = "".join(f"{line}\r\n" for line in lines).encode()
        command = ["valkey-cli", "-p", str(self.port), "--pipe"]
        subprocess.run(command, input=data, check=True, capture_output=True)


class Node(Server):
    """A node of asof."""

    def __init__(self, folder: Path, binary: Path, flags: str, core: int | None) -> None:
        port, self.address, self.binary = free_port(), f"{HOST}:{free_port()}", str(binary)
        listen = ["--listen", self.address, "--resp-listen", f"{HOST}:{port}"]
        command = [*on_core(core), self.binary, "node", *listen, *flags.split()]
        super().__init__(folder, port, command)

    def client(self, line: str) -> list[str]:
        return [self.binary, "--endpoint", self.address, *line.split()]

    def run(self, line: str) -> bytes:
        return subprocess.run(self.client(line), capture_output=True, check=True).stdout

    def json(self, line: str) -> Any:
        return json.loads(self.run(f"--json {line}"))

    def http(self, path: str, method: str = "GET") -> Any:
        return json.loads(fetch(f"http://{self.address}/v1/{path}", method=method))

    def now(self) -> int:
        """Closes an epoch that holds every write so far."""
        epoch: int = self.http("caches/default/query?at=now&limit=1")["epoch"]
        return epoch

    def is_even(self) -> bool:
        """Whether the cluster is healthy, with every copy in place and the leaders spread."""
        status = self.http("status")
        shards, nodes = status["shards"], len(status["nodes"])
        placed = all(len(shard["replicas"]) == nodes for shard in shards)
        spread = len({shard["leader"] for shard in shards}) == min(nodes, len(shards))
        return status["healthy"] and placed and spread


class Etcd(Process):
    """A member of an etcd cluster, with its defaults but for room to grow."""

    def __init__(self, folder: Path, name: str, peers: dict[str, str]) -> None:
        self.address = f"{HOST}:{free_port()}"
        members = ",".join(f"{member}={url}" for member, url in peers.items())
        flags = f"""--name {name} --data-dir data --initial-cluster {members}
            --listen-peer-urls {peers[name]} --initial-advertise-peer-urls {peers[name]}
            --listen-client-urls http://{self.address} --advertise-client-urls http://{self.address}
            --quota-backend-bytes {8 << 30}"""
        super().__init__(folder, ["etcd", *flags.split()])

    def status(self) -> Any:
        return json.loads(fetch(f"http://{self.address}/v3/maintenance/status", b"{}"))

    def leads(self) -> bool:
        status = self.status()
        return bool(status["leader"] == status["header"]["member_id"])

    def is_healthy(self) -> bool:
        self.check_alive()
        try:
            return b"true" in fetch(f"http://{self.address}/health")
        except OSError:
            return False


class Lab:
    """Ends every server that it has started."""

    def __init__(self, binary: Path, stack: ExitStack) -> None:
        self.binary, self.stack = binary, stack

    def folder(self) -> Path:
        return Path(self.stack.enter_context(TemporaryDirectory()))

    def node(self, flags: str, core: int | None = None) -> Node:
        node = Node(self.folder(), self.binary, flags, core)
        self.stack.callback(node.kill)
        return node

    def cluster(self, flags: str = "", storage: str = "--data-dir data") -> list[Node]:
        first = self.node(f"{storage} --name n0 {flags}")
        join = f"{storage} --join {first.address} {flags}"
        nodes = [first, *(self.node(f"{join} --name n{n}") for n in (1, 2))]
        wait_until(first.is_even, 0.1)
        return nodes

    def valkey(self, flags: str = "", core: int | None = None) -> Server:
        port = free_port()
        command = ["valkey-server", "--bind", HOST, "--port", str(port), "--save", ""]
        server = Server(self.folder(), port, [*on_core(core), *command, *flags.split()])
        self.stack.callback(server.kill)
        return server

    def valkey_with_replicas(self) -> Server:
        primary = self.valkey(f"{SYNCED} --repl-diskless-sync-delay 0")
        for _ in range(2):
            self.valkey(f"{SYNCED} --replicaof {HOST} {primary.port}")
        wait_until(lambda: primary.ask("WAIT 2 100") == b":2\r\n")
        return primary

    def etcd(self, count: int) -> list[Etcd]:
        peers = {f"e{n}": f"http://{HOST}:{free_port()}" for n in range(count)}
        members = []
        for name in peers:
            members.append(Etcd(self.folder(), name, peers))
            self.stack.callback(members[-1].kill)
        wait_until(lambda: all(member.is_healthy() for member in members), 0.1)
        return members


@contextmanager
def open_lab(binary: Path) -> Iterator[Lab]:
    with ExitStack() as stack:
        yield Lab(binary, stack)
