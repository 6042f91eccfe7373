"""Drives an empty server with redis-py. Usage: redis_py.py PORT PROTOCOL."""

import sys

import redis

port, protocol = map(int, sys.argv[1:])
client = redis.Redis(
    host="127.0.0.1",
    port=port,
    protocol=protocol,
    client_name="test",
    decode_responses=True,
)

assert client.ping()
assert client.client_getname() == "test"
assert client.client_info()["name"] == "test"
assert client.info()["server_name"] == "keysweep"
assert client.config_get("databases") == {"databases": "16"}
assert client.command()["mset"]["step_count"] == 2

numbers = {f"key:{number}": number for number in range(1000)}
client.mset(numbers)
client.sadd("set", *numbers)
client.hset("hash", mapping=numbers)
client.zadd("zset", numbers)

assert len(list(client.scan_iter("*11*"))) == 19
assert list(client.scan_iter(_type="ZSET")) == ["zset"]
assert sorted(client.sscan_iter("set", count=7)) == sorted(numbers)
assert {name: int(value) for name, value in client.hscan_iter("hash")} == numbers
assert sorted(client.hscan_iter("hash", no_values=True)) == sorted(numbers)
assert dict(client.zscan_iter("zset")) == numbers
assert tuple(client.zrange("zset", -1, -1, withscores=True)[0]) == ("key:999", 999)

with client.pipeline() as transaction:
    transaction.watch("key:1")
    transaction.multi()
    transaction.incr("key:1").rpush("list", "a", "b").lrange("list", 0, -1)
    assert transaction.execute() == [2, 2, ["a", "b"]]

print("done")
