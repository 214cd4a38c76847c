"""An ordinary redis-py program, which knows nothing of asof.

It takes orders until a line comes in, takes sixty more, checks them all, and then
flushes its database by mistake. After another line it looks for the orders again.
"""

import os
import select
import sys
import time
from typing import Any

import redis

client: Any = redis.Redis.from_url(os.environ["REDIS_URL"], decode_responses=True)


def take(order: int) -> None:
    """Writing an order twice does no harm, so any failure is tried again."""
    deadline = time.monotonic() + 60
    while True:
        try:
            client.pipeline().set(f"order:{order}", order).set("last", order).execute()
            return
        except redis.RedisError as error:
            if time.monotonic() > deadline:
                raise
            print(f"order {order}: {error!r}", file=sys.stderr)
            time.sleep(0.1)


def count() -> int:
    last = int(client.get("last"))
    orders = range(1, last + 1)
    assert client.mget([f"order:{n}" for n in orders]) == [str(n) for n in orders]
    assert len(set(client.scan_iter("order:*"))) == last
    return last


def main() -> None:
    taken = 0
    while taken < 20 or not select.select([sys.stdin], [], [], 0)[0]:
        taken += 1
        take(taken)
        if taken == 20:
            print("taking orders", flush=True)
    input()
    for order in range(taken + 1, taken + 61):
        take(order)
    assert count() == taken + 60

    client.flushdb()
    assert client.dbsize() == 0
    print("flushed", taken + 60, flush=True)
    input()
    print("found", count(), flush=True)


if __name__ == "__main__":
    main()
