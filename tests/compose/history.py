"""Writers that never follow a redirect, and what must be true of the writes that got through."""

import itertools
import threading
import time
from dataclasses import dataclass

import redis
from stack import PORTS, connect

# One in the slots of each primary.
KEYS = ["{b}history", "{c}history", "{a}history"]


@dataclass
class Write:
    key: str
    port: int
    item: str
    sent: float
    acknowledged: float
    is_confirmed: bool = False


class History:
    """Every node is offered writes to every key all the time, so a second primary would show."""

    def __init__(self):
        self.writes = []
        self.is_done = threading.Event()
        self.threads = [
            threading.Thread(target=self.write, args=pair, daemon=True)
            for pair in itertools.product(KEYS, PORTS)
        ]
        for thread in self.threads:
            thread.start()

    def write(self, key, port):
        # WAIT speaks only of the writes on its own connection.
        connection = connect(port).connection_pool.make_connection()
        for number in itertools.count():
            if self.is_done.wait(0.02):
                return
            item, sent = f"{port}:{number}", time.monotonic()
            try:
                connection.send_command("RPUSH", key, item)
                connection.read_response()
                write = Write(key, port, item, sent, time.monotonic())
                self.writes.append(write)
                connection.send_command("WAIT", 1, 50)
                write.is_confirmed = connection.read_response() == 1
            except redis.ResponseError:
                pass
            except (redis.RedisError, OSError):
                connection.disconnect()

    def stop(self):
        assert all(thread.is_alive() for thread in self.threads)
        self.is_done.set()
        for thread in self.threads:
            thread.join()

    def since(self, moment, key):
        return [write for write in self.writes[:] if write.key == key and write.sent > moment]

    def check_one_primary(self, moment):
        """Since `moment`, no node has taken a write after its successor had acknowledged one."""
        for key in KEYS:
            writes = self.since(moment, key)
            began = {}
            for write in sorted(writes, key=lambda write: write.acknowledged):
                began.setdefault(write.port, write.acknowledged)
            for write in writes:
                rivals = [port for port, at in began.items() if began[write.port] < at < write.sent]
                assert not rivals, f"{write} was taken after {rivals} had taken over"

    def check_nothing_lost(self, client):
        for key in KEYS:
            confirmed = {write.item for write in self.since(0, key) if write.is_confirmed}
            lost = confirmed - set(client.lrange(key, 0, -1))
            assert len(confirmed) > 100 and not lost, f"{key} lost {lost} of {len(confirmed)}"
