"""Three durable nodes beside three members of etcd, over gRPC. All share the cores and the disk."""

from __future__ import annotations

from functools import partial

from loads import KEYS, Figure, alternate, asof_bench, at_least, no_goal, plain_calls, row
from servers import Etcd, Lab, wait_until

SECONDS = 3


def restart(members: list[Etcd]) -> None:
    """etcd 3.4 reads slowly just after writes."""
    for member in members:
        member.kill()
    for member in members:
        member.start()
    wait_until(lambda: all(member.is_healthy() for member in members), 0.1)


def report(work: str, goals: list[float], ours: Figure, plain: Figure, theirs: Figure) -> None:
    row(work, ours, theirs, at_least(goals[0], ours.value / theirs.value))
    ratio = plain.value / theirs.value
    verdict = at_least(goals[1], ratio) if goals[1:] else no_goal(ratio)
    row("The same, by plain calls to any node", plain, theirs, verdict)


def etcd(lab: Lab) -> None:
    """Writes, and reads of the past."""
    nodes, members = lab.cluster(), lab.etcd(3)
    ours = partial(plain_calls, lab, "asof", [node.address for node in nodes])
    theirs = partial(plain_calls, lab, "etcd", [member.address for member in members])
    leader = [member.address for member in members if member.leads()]
    on_leader = partial(plain_calls, lab, "etcd", leader)
    ours("")
    on_leader("")
    epoch, revision = nodes[0].now(), members[0].status()["header"]["revision"]

    timed = f"--seconds {SECONDS}"
    bench = partial(asof_bench, nodes[0], seconds=SECONDS)
    runs = partial(bench, "put"), partial(ours, timed), partial(on_leader, timed)
    report("Durable writes", [4, 3], *alternate(*runs))

    restart(members)
    past = partial(ours, f"{timed} --at {epoch}"), partial(theirs, f"{timed} --at {revision}")
    report("Reads at a past epoch or revision", [3], *alternate(partial(bench, "get_past"), *past))


def etcd_memory(lab: Lab) -> None:
    """What a further version of 16 bytes takes in etcd. The `memory` part has asof's figure."""
    [member] = lab.etcd(1)
    sizes = []
    for rounds in (1, 4):
        for _ in range(rounds):
            plain_calls(lab, "etcd", [member.address], "--value-size 16")
        # A restart leaves out the garbage that the writes made.
        restart([member])
        sizes.append(member.resident())
    print(f"{(sizes[1] - sizes[0]) / (4 * KEYS) - 16:.0f} bytes beyond the value")


PARTS = (etcd, etcd_memory)
