"""Has an RQ worker run jobs on an empty server. Usage: rq_jobs.py PORT."""

import sys

import redis
import rq

connection = redis.Redis(host="127.0.0.1", port=int(sys.argv[1]))
queue = rq.Queue(connection=connection)
jobs = [queue.enqueue("math.factorial", number) for number in range(6)]
dependent = queue.enqueue("math.sqrt", 16, depends_on=jobs[-1])
failing = queue.enqueue("math.sqrt", -1)

rq.Worker([queue], connection=connection).work(burst=True, logging_level="CRITICAL")

assert [job.return_value() for job in jobs] == [1, 1, 2, 6, 24, 120]
assert dependent.return_value() == 4
assert queue.failed_job_registry.get_job_ids() == [failing.id]
assert queue.count == 0
print("done")
