"""Brings the compose file up, drives it with real clients, and then breaks it. It needs root."""

import json
import os
import tempfile
import time
import urllib.parse
import urllib.request

import redis
from history import KEYS, History
from stack import (
    NODE_TIMEOUT,
    PORTS,
    PROMETHEUS_PORT,
    compose,
    connect,
    container,
    cut_off,
    inspect,
    killed,
    leader,
    paused,
    run,
    wait_until,
    wait_until_sound,
)

NAMES = sorted(f"name:{number}" for number in range(2000))
FIRST = ["-h", "127.0.0.1", "-p", PORTS[0]]


def cluster_client():
    return redis.RedisCluster(host="127.0.0.1", port=PORTS[0], decode_responses=True)


def scan_cluster():
    """Each call goes to another node."""
    cursor, names, calls = "0", [], 0
    while calls == 0 or cursor != "0":
        client = connect(PORTS[calls % len(PORTS)])
        cursor, page = client.execute_command(
            "SCAN", cursor, "MATCH", "name:*", "COUNT", 50, "CLUSTER"
        )
        cursor, names, calls = str(cursor), names + page, calls + 1
    return sorted(names)


def query(expression):
    url = f"http://127.0.0.1:{PROMETHEUS_PORT}/api/v1/query?query={urllib.parse.quote(expression)}"
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        url, timeout=10
    ) as reply:
        return [float(series["value"][1]) for series in json.load(reply)["data"]["result"]]


def check_clients():
    client = cluster_client()
    client.mset_nonatomic(dict.fromkeys(NAMES, "value"))
    assert sorted(client.scan_iter("name:*", count=500)) == NAMES
    assert scan_cluster() == NAMES
    for key in "abc":
        assert run("redis-cli", "-c", *FIRST, "INCR", key) == "1"
    report = run(
        "redis-benchmark", "--cluster", *FIRST, "-t", "set,get,lpush,mset", "-n", 3000, "-q"
    )
    assert report.count("requests per second") == 4 and "rror" not in report, report


def check_prometheus():
    wait_until("every node is scraped", lambda: query("sum(keysweep_cluster_up)") == [len(PORTS)])
    assert query("sum(keysweep_cluster_owned_slots)") == [16384]
    rates = 'rate(keysweep_scan_duration_seconds_bucket{command="scan"}[1m])'
    percentile = f"histogram_quantile(0.99, sum by (le) ({rates}))"
    wait_until(
        "it has the percentile",
        lambda: scan_cluster() and any(0 < it <= 10 for it in query(percentile)),
    )


def check_containers():
    names = [container(port) for port in PORTS]
    assert {inspect(name, "{{.Config.User}}") for name in names} == {"999:999"}
    assert {inspect(name, "{{json .Config.StopTimeout}}") for name in names} == {"3600"}
    wait_until(
        "all are healthy",
        lambda: {inspect(name, "{{.State.Health.Status}}") for name in names} == {"healthy"},
    )


def check_one_container():
    """The image by itself, with a password in a file that is its first argument."""
    image = inspect(container(PORTS[0]), "{{.Image}}")
    with tempfile.NamedTemporaryFile("w") as file:
        file.write("requirepass secret\nreplica-serve-stale-data no\n")
        file.flush()
        os.chmod(file.name, 0o644)
        options = ["--publish", "127.0.0.1::6379", "--volume", f"{file.name}:/my.conf:ro"]
        name = run("docker", "run", "--detach", *options, image, "/my.conf")
        try:
            port = run("docker", "port", name, 6379).rpartition(":")[2]
            client = redis.Redis(host="127.0.0.1", port=int(port), password="secret")
            for health, primary in ("healthy", ("NO", "ONE")), ("unhealthy", ("127.0.0.1", 0)):
                wait_until("it takes the role", lambda primary=primary: client.replicaof(*primary))
                wait_until(
                    f"it is {health}",
                    lambda health=health: inspect(name, "{{.State.Health.Status}}") == health,
                )
        finally:
            run("docker", "rm", "--force", "--volumes", name)


def primary_of(history, key):
    moment = time.monotonic()
    wait_until(
        f"{key} is confirmed", lambda: any(it.is_confirmed for it in history.since(moment, key))
    )
    return history.since(moment, key)[-1].port


def survive(history, fault, victim, lasts=True):
    """If the fault lasts, it does so until the other nodes serve every key."""
    print(f"{fault.__name__}: {victim}", flush=True)
    began = time.monotonic()
    with fault(victim):
        struck = time.monotonic()

        def is_served_by_others():
            late = struck + NODE_TIMEOUT / 2
            return all(any(it.port != victim for it in history.since(late, key)) for key in KEYS)

        if lasts:
            wait_until("the others serve", is_served_by_others)
    wait_until_sound()
    for key in KEYS:
        primary_of(history, key)
    history.check_one_primary(began)


def check_faults():
    history = History()
    survive(history, killed, primary_of(history, KEYS[1]))
    survive(history, killed, primary_of(history, KEYS[2]), lasts=False)
    survive(history, cut_off, primary_of(history, KEYS[1]))
    survive(history, paused, primary_of(history, KEYS[2]))
    survive(history, cut_off, leader())

    print("restarting all nodes", flush=True)
    compose("down")
    compose("up", "--detach")
    wait_until_sound()
    for key in KEYS:
        primary_of(history, key)
    history.stop()
    history.check_nothing_lost(cluster_client())
    assert scan_cluster() == NAMES


compose("down", "--volumes")
try:
    compose("up", "--detach", "--build", timeout=900)
    wait_until_sound()
    check_containers()
    check_one_container()
    check_clients()
    check_prometheus()
    check_faults()
except BaseException:
    print(compose("logs", "--no-color", "--tail", "60"))
    raise
finally:
    compose("down", "--volumes")
print("The compose file passes.")
