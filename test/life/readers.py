"""Reads a mount in four ways at once and compares all of it with a local copy, until standard input closes.

Usage: readers.py MOUNT COPY. Both hold `big`, `small` and a directory `list`. It prints `reading` once every
reader has got on, at the start and after each line of input, and a JSON report at the end.
Python, because Node cannot map a file.
"""

import json
import mmap
import multiprocessing
import os
import random
import sys
import time

MOUNT, COPY = sys.argv[1:3]
MIB = 1 << 20
PAGE = 4096
# Leaves the processor to the agent's restart when tests share a small machine.
PAUSE_SECONDS = 0.002


def expected(name):
    with open(f"{COPY}/{name}", "rb") as file:
        return file.read()


def forget_pages(fd):
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def sequential():
    while True:
        for name in ("big", "small"):
            right = expected(name)
            with open(name, "rb", buffering=0) as file:
                forget_pages(file.fileno())
                for offset in range(0, len(right) + 1, MIB):
                    yield file.read(MIB) == right[offset : offset + MIB]


def scattered():
    right, chance = expected("big"), random.Random(1)
    fd = os.open("big", os.O_RDONLY | os.O_DIRECT)
    aligned = mmap.mmap(-1, PAGE)
    while True:
        offset = chance.randrange(len(right) // PAGE) * PAGE
        yield os.preadv(fd, [aligned], offset) == PAGE and aligned[:] == right[offset : offset + PAGE]


def mapped():
    right = expected("big")
    fd = os.open("big", os.O_RDONLY)
    view = mmap.mmap(fd, 0, prot=mmap.PROT_READ)
    while True:
        view.madvise(mmap.MADV_DONTNEED)
        forget_pages(fd)
        for offset in range(0, len(right), MIB // 4):
            yield view[offset : offset + MIB // 4] == right[offset : offset + MIB // 4]


def listing():
    right = sorted(os.listdir(f"{COPY}/list"))
    while True:
        seen = []
        for entry in os.scandir("list"):
            seen.append(entry.name)
            if len(seen) % 25 == 0:
                with open(entry.path, "rb") as file:
                    yield file.read() == expected(entry.path)
        yield sorted(seen) == right


def work(reader, checks, stop, report):
    wrong, error = 0, None
    try:
        for is_right in reader():
            checks.value += 1
            wrong += not is_right
            if stop.is_set():
                break
            time.sleep(PAUSE_SECONDS)
    except OSError as failure:
        error = str(failure)
    report.send({"checks": checks.value, "wrong": wrong, "error": error})


def wait_until_reading(running):
    # Two more, because the first may have been answered already.
    goals = [(process, checks, checks.value + 2) for process, checks, _ in running.values()]
    while any(process.is_alive() and checks.value < goal for process, checks, goal in goals):
        time.sleep(0.01)
    print("reading", flush=True)


def main():
    # Every path is relative, so the working directory has to survive too.
    os.chdir(MOUNT)
    forks = multiprocessing.get_context("fork")
    stop, running = forks.Event(), {}
    for reader in (sequential, scattered, mapped, listing):
        checks, (ours, theirs) = forks.RawValue("q", 0), forks.Pipe()
        process = forks.Process(target=work, args=(reader, checks, stop, theirs))
        process.start()
        running[reader.__name__] = (process, checks, ours)
    wait_until_reading(running)
    for _ in sys.stdin:
        wait_until_reading(running)
    stop.set()
    reports = {}
    for name, (process, _, ours) in running.items():
        process.join()
        reports[name] = {"error": f"exit code {process.exitcode}"} if process.exitcode else ours.recv()
    print(json.dumps(reports))


main()
