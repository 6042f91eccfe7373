"""Has BullMQ run jobs from several processes on an empty server.

Usage: bullmq_jobs.py PORT.
"""

import asyncio
import multiprocessing
import sys
import time

import bullmq
import redis

PORT = int(sys.argv[1])
OPTIONS = {"connection": {"host": "127.0.0.1", "port": PORT}}
PATIENCE_SECONDS = 100
WORKERS = 3
PRODUCERS = 3
JOBS_OF_EACH_KIND = 25
CHILDREN = 8
DELAY_MILLIS = 200
ATTEMPTS = 3
KINDS = {
    "plain": {},
    "delayed": {"delay": DELAY_MILLIS},
    "prioritized": {"priority": 5},
    "retried": {"attempts": ATTEMPTS, "backoff": {"type": "fixed", "delay": 10}},
}

# What the workers did is noted beside BullMQ's own keys, which are what is on trial.
notes = redis.Redis(host="127.0.0.1", port=PORT, decode_responses=True)


async def wait_until(condition):
    while not await condition():
        await asyncio.sleep(0.02)


async def wait_for_completion(name, count):
    queue = bullmq.Queue(name, OPTIONS)

    async def is_complete():
        assert await queue.getFailedCount() == 0, await queue.getFailed()
        return await queue.getCompletedCount() >= count

    await wait_until(is_complete)
    counts = await queue.getJobCounts()
    assert {state: n for state, n in counts.items() if n} == {"completed": count}
    await queue.close()


async def do_job(job, _token):
    runs = notes.hincrby("runs", f"{job.name}:{job.data}", 1)
    if job.name == "retried" and runs < ATTEMPTS:
        raise RuntimeError("not yet")
    if job.name == "delayed":
        assert time.time() * 1000 >= job.timestamp + DELAY_MILLIS - 1
    if job.name == "parent":
        values = await job.getChildrenValues()
        assert sorted(values.values()) == sorted(children_of(job.data))
    return job.data


async def work():
    options = {**OPTIONS, "concurrency": 4}
    workers = [bullmq.Worker(name, do_job, options) for name in ("jobs", "parents")]

    async def is_over():
        return notes.exists("over")

    notes.incr("workers")
    await wait_until(is_over)
    for worker in workers:
        await worker.close()


def jobs_of(producer):
    return [f"p{producer}-{number}" for number in range(JOBS_OF_EACH_KIND)]


def children_of(parent):
    return [f"{parent}-{number}" for number in range(CHILDREN)]


async def produce(producer):
    async def workers_are_up():
        return notes.get("workers") == str(WORKERS)

    await wait_until(workers_are_up)
    queue, flows = bullmq.Queue("jobs", OPTIONS), bullmq.FlowProducer(OPTIONS)
    parent = f"p{producer}"
    children = [
        {"name": "child", "queueName": "jobs", "data": child} for child in children_of(parent)
    ]
    await flows.add(
        {"name": "parent", "queueName": "parents", "data": parent, "children": children}
    )
    for data in jobs_of(producer):
        for kind, options in KINDS.items():
            await queue.add(kind, data, dict(options))
    await queue.close()
    await flows.close()


def expected_runs():
    runs = {}
    for producer in range(PRODUCERS):
        runs[f"parent:p{producer}"] = 1
        runs |= {f"child:{child}": 1 for child in children_of(f"p{producer}")}
        for kind in KINDS:
            count = ATTEMPTS if kind == "retried" else 1
            runs |= {f"{kind}:{data}": count for data in jobs_of(producer)}
    return runs


async def check_order_of_priorities():
    priorities, done = [4, 1, 7, 3, 6, 2, 5], []

    async def note(job, _token):
        done.append(job.data)

    queue = bullmq.Queue("ranked", OPTIONS)
    for priority in priorities:
        await queue.add("ranked", priority, {"priority": priority})
    worker = bullmq.Worker("ranked", note, OPTIONS)
    await wait_for_completion("ranked", len(priorities))
    await worker.close()
    await queue.close()
    assert done == sorted(priorities), done


def run(function, *args):
    asyncio.run(asyncio.wait_for(function(*args), PATIENCE_SECONDS))


def main():
    roles = [(work,)] * WORKERS + [(produce, number) for number in range(PRODUCERS)]
    processes = [multiprocessing.Process(target=run, args=role, daemon=True) for role in roles]
    for process in processes:
        process.start()

    expected = expected_runs()
    run(wait_for_completion, "jobs", len(expected) - PRODUCERS)
    run(wait_for_completion, "parents", PRODUCERS)
    notes.set("over", 1)
    for process in processes:
        process.join()
        assert process.exitcode == 0
    assert {job: int(runs) for job, runs in notes.hgetall("runs").items()} == expected

    run(check_order_of_priorities)
    print("done")


if __name__ == "__main__":
    main()
