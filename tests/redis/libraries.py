"""One real job on each of several libraries, unchanged. Takes the ports of two nodes."""

import http.server
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import celery
import celery.contrib.testing.worker
import django.conf
import django.core.cache
import limits
import limits.storage
import limits.strategies
import redis
import requests_cache
import rq

HERE, THERE = (f"redis://127.0.0.1:{port}" for port in sys.argv[1:3])


def django_counts_every_increment():
    backend = {"BACKEND": "django_redis.cache.RedisCache"}
    django.conf.settings.configure(
        CACHES={"default": {**backend, "LOCATION": HERE}, "there": {**backend, "LOCATION": THERE}}
    )
    cache, caches = django.core.cache.cache, django.core.cache.caches
    cache.set("visits", 0, timeout=600)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: caches[["default", "there"][n % 2]].incr("visits"), range(200)))
    assert cache.get("visits") == 200
    assert 0 < cache.ttl("visits") <= 600
    cache.set_many({"page:1": {"a": 1}, "page:2": [2]})
    assert cache.delete_pattern("page:*") == 2


def a_lock_excludes_and_is_released():
    def work(n):
        client = redis.from_url([HERE, THERE][n % 2])
        with client.lock("lock", timeout=60, sleep=0.005) as lock:
            lock.extend(5)
            client.set("guarded", int(client.get("guarded") or 0) + 1)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(20)))
    assert redis.from_url(HERE).mget("guarded", "lock") == [b"20", None]


def limits_admit_exactly_their_rate():
    stores = [limits.storage.storage_from_string(url) for url in (HERE, THERE)]
    for name, strategy in limits.strategies.STRATEGIES.items():
        limiters = [strategy(store) for store in stores] * 15
        with ThreadPoolExecutor(6) as pool:
            hits = pool.map(lambda it, key=name: it.hit(limits.parse("10/year"), key), limiters)
            assert sum(hits) == 10, name
    assert stores[0].reset() >= 3


def responses_are_cached():
    server = http.server.HTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    sessions = [
        requests_cache.CachedSession(
            backend="redis", connection=redis.from_url(url), expire_after=600
        )
        for url in (HERE, THERE)
    ]
    for session in sessions:
        session.trust_env = False
    page = f"http://127.0.0.1:{server.server_port}/"
    assert [session.get(page).from_cache for session in sessions] == [False, True]
    sessions[1].cache.clear()
    assert not sessions[0].get(page).from_cache


def rq_runs_jobs_and_keeps_failures():
    queue = rq.Queue(connection=redis.from_url(HERE))
    first, failing = queue.enqueue("math.factorial", 5), queue.enqueue("math.factorial", -1)
    second = queue.enqueue("math.factorial", 3, depends_on=first)
    connection = redis.from_url(THERE)
    rq.SimpleWorker([rq.Queue(connection=connection)], connection=connection).work(burst=True)
    assert [first.return_value(), second.return_value()] == [120, 6]
    assert queue.failed_job_registry.get_job_ids() == [failing.id]


def celery_runs_a_chord():
    app = celery.Celery(broker=HERE, backend=THERE)

    @app.task
    def square(n):
        return n * n

    @app.task
    def total(numbers):
        return sum(numbers)

    with celery.contrib.testing.worker.start_worker(app, perform_ping_check=False):
        assert celery.chord(square.s(n) for n in range(5))(total.s()).get(timeout=50) == 30


django_counts_every_increment()
a_lock_excludes_and_is_released()
limits_admit_exactly_their_rate()
responses_are_cached()
rq_runs_jobs_and_keeps_failures()
celery_runs_a_chord()
