"""Reads a mount in four ways at once and compares all of it with a local copy, until standard input closes.

Usage: readers.py MOUNT COPY. Both hold `big`, `small` and a directory `list`. Prints `ready`, then a JSON report.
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


def work(reader, started, stop, report):
    checks, wrong, stall, error = 0, 0, 0, None
    try:
        last = time.monotonic()
        for is_right in reader():
            checks, wrong = checks + 1, wrong + (not is_right)
            stall = max(stall, time.monotonic() - last)
            started.set()
            if stop.is_set():
                break
            time.sleep(PAUSE_SECONDS)
            last = time.monotonic()
    except OSError as failure:
        error = str(failure)
    started.set()
    report.send({"checks": checks, "wrong": wrong, "longestStallMs": round(stall * 1000), "error": error})


def main():
    # Every path is relative, so the working directory has to survive too.
    os.chdir(MOUNT)
    forks = multiprocessing.get_context("fork")
    stop, running = forks.Event(), {}
    for reader in (sequential, scattered, mapped, listing):
        started, (ours, theirs) = forks.Event(), forks.Pipe()
        process = forks.Process(target=work, args=(reader, started, stop, theirs))
        process.start()
        while process.is_alive() and not started.wait(0.1):
            pass
        running[reader.__name__] = (process, ours)
    print("ready", flush=True)
    sys.stdin.read()
    stop.set()
    reports = {}
    for name, (process, ours) in running.items():
        process.join()
        reports[name] = {"error": f"exit code {process.exitcode}"} if process.exitcode else ours.recv()
    print(json.dumps(reports))


main()
