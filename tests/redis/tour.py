"""Uses a node through redis-py as any Redis server. The argument is its port."""

import sys
from typing import Any

import redis


def tour(client: Any) -> None:
    assert client.ping()
    assert client.set("greeting", "hello", ex=1000)
    assert client.set("greeting", "no", nx=True) is None
    assert client.set("greeting", "héllo", get=True, keepttl=True) == b"hello"
    assert 0 < client.ttl("greeting") <= 1000
    assert client.incrbyfloat("price", 0.1) == 0.1
    assert client.mset({f"n:{n}": n for n in range(100)})
    assert client.mget("n:7", "missing") == [b"7", None]
    assert len(set(client.scan_iter("n:*"))) == 100
    assert client.pipeline().incr("n:1").delete("n:2", "n:3").execute() == [2, 2]

    with client.pipeline() as pipeline:
        pipeline.watch("n:1")
        client.incr("n:1")
        pipeline.multi()
        pipeline.set("n:1", 0)
        try:
            pipeline.execute()
        except redis.WatchError:
            assert client.get("n:1") == b"3"
        else:
            raise AssertionError("the change went unnoticed")

    assert client.info()["server_name"] == "asof"
    assert client.config_get("maxmemory-policy") == {"maxmemory-policy": "noeviction"}
    assert client.command()["mset"]["step_count"] == 2
    assert client.client_info()["id"] == client.client_id()
    assert len(client.execute_command("ASOF.HISTORY", "greeting")) == 2
    assert client.dbsize() == 100
    assert client.flushdb()
    assert client.keys() == []


if __name__ == "__main__":
    port = int(sys.argv[1])
    tour(redis.Redis("127.0.0.1", port))
    for protocol in (2, 3):
        tour(redis.Redis("127.0.0.1", port, db=protocol, protocol=protocol))
