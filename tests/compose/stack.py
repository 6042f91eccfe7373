"""The containers of deploy/docker-compose.yml, and ways to harm them."""

import os
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

PORTS = range(7001, 7007)
NODE_TIMEOUT = 4
PROMETHEUS_PORT = 19090
ENVIRONMENT = os.environ | {
    "COMPOSE_FILE": str(Path(__file__).parents[2] / "deploy/docker-compose.yml"),
    "COMPOSE_PROJECT_NAME": "keysweep-test",
    "NODE_TIMEOUT": str(NODE_TIMEOUT * 1000),
    "PROMETHEUS_PORT": str(PROMETHEUS_PORT),
}


def run(*command, timeout=120):
    result = subprocess.run(
        list(map(str, command)),
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
    )
    assert result.returncode == 0, f"{command}:\n{result.stdout}{result.stderr}"
    return result.stdout.strip()


def compose(*args, timeout=300):
    program = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
    return run(*program, *args, timeout=timeout)


def container(port):
    return compose("ps", "-q", f"node{port - 7000}")


def inspect(name, template):
    return run("docker", "inspect", "--format", template, name)


def connect(port):
    """A client of one node, which never sends a command twice."""
    return redis.Redis(
        host="127.0.0.1",
        port=port,
        protocol=2,
        socket_timeout=3 * NODE_TIMEOUT,
        retry=Retry(NoBackoff(), 0),
        decode_responses=True,
    )


def wait_until(what, condition):
    deadline = time.monotonic() + 90
    while True:
        try:
            if condition():
                return
        except (redis.RedisError, OSError):
            pass
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.1)


def cluster(port, subcommand):
    return run("redis-cli", "-h", "127.0.0.1", "-p", port, "CLUSTER", subcommand)


def wait_until_sound():
    def is_sound(port):
        client = connect(port)
        replication = client.info("replication")
        is_linked = (
            replication.get("master_link_status") == "up" or replication["connected_slaves"] == 1
        )
        return (
            is_linked
            and "cluster_state:ok" in cluster(port, "INFO")
            and cluster(port, "SHARDS").count("online") == len(PORTS)
        )

    wait_until("the cluster is sound", lambda: all(map(is_sound, PORTS)))


def leader():
    fields = dict(line.split(":") for line in cluster(PORTS[0], "INFO").split())
    return next(port for port in PORTS if cluster(port, "MYID") == fields["cluster_raft_leader"])


@contextmanager
def killed(port):
    name = container(port)
    run("docker", "kill", name)
    yield
    run("docker", "start", name)


@contextmanager
def paused(port):
    name = container(port)
    run("docker", "pause", name)
    try:
        yield
    finally:
        run("docker", "unpause", name)


@contextmanager
def cut_off(port):
    """The other nodes cannot reach it, and clients still can."""
    route = [
        "nsenter",
        "--net",
        "--target",
        inspect(container(port), "{{.State.Pid}}"),
        "ip",
        "route",
    ]
    address = "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"
    others = [inspect(container(other), address) for other in PORTS if other != port]
    for other in others:
        run(*route, "add", "blackhole", other)
    yield
    for other in others:
        run(*route, "del", "blackhole", other)
