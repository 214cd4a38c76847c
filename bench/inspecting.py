"""What it costs to look inside a cluster."""

from __future__ import annotations

from functools import partial

from loads import alternate, rate, timed
from servers import MILLION, Lab


def tree(lab: Lab) -> None:
    """The whole command `asof usage`, on keys under ten prefixes."""
    for keys, goal in ((MILLION, 1000), (10 * MILLION, 3000)):
        node = lab.node("--in-memory")
        for prefix in range(10):
            put = f"SET p{prefix}:__rand_int__ __data__"
            rate(node, put, keys // 10, "--sequential -c 1 -P 1000 -d 16", keys)
        [took] = alternate(partial(timed, partial(node.run, "usage")))
        verdict = f"at most {goal:,} ms{'' if took.value <= goal else ', **missed**'}"
        print(f"| The key tree of {keys:,} keys | {took} | {verdict} |", flush=True)
        node.kill()


PARTS = (tree,)
