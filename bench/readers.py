"""The benchmark's timed readers. Each prints JSON: its seconds, its bytes, and what it read, for checking afterwards.

They stop at LIMIT seconds, so that a slow file system gives a rate without using up the run.
Usage: readers.py READER PATH LIMIT [ARGUMENTS]
"""
import itertools
import json
import mmap
import os
import random
import re
import signal
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

MIB = 1 << 20
# The matrices of one layer of a Llama model with a billion weights.
LAYER_MIB = [8, 2, 2, 8, 32, 32, 32]
SLICES = 8
RECORD_BYTES = 100_000


def dd(path: str, limit: float, *flags: str) -> dict:
    # dd's own clock leaves out the open, which may be where a file system does its work.
    started = perf_counter()
    child = subprocess.Popen(['dd', f'if={path}', 'of=/dev/null', 'bs=1M', *flags], stderr=subprocess.PIPE, text=True)
    timer = threading.Timer(limit, child.send_signal, [signal.SIGINT])
    timer.start()
    report = child.communicate()[1]
    seconds = perf_counter() - started
    timer.cancel()
    if child.returncode > 0:
        sys.exit(report)
    size = int(re.search(r'(\d+) bytes', report)[1])
    return {'seconds': seconds, 'bytes': size, 'ranges': [[0, size]]}


def in_processes(shares: list, work) -> tuple:
    """Runs work(share) in a child for each share, all starting together. Returns the seconds and the joined results."""
    gate, opener = os.pipe()
    outputs = []
    for share in shares:
        output, sink = os.pipe()
        if os.fork() == 0:
            try:
                os.close(opener)
                os.read(gate, 1)
                done = work(share)
                with os.fdopen(sink, 'w') as stream:
                    json.dump([perf_counter(), done], stream)
            except OSError:
                traceback.print_exc()
            os._exit(0)
        os.close(sink)
        outputs.append(output)
    started = perf_counter()
    os.close(opener)
    results = [json.load(os.fdopen(output)) for output in outputs]
    for _ in shares:
        os.wait()
    return max(ended for ended, _ in results) - started, [item for _, done in results for item in done]


def map_file(path: str) -> memoryview:
    with open(path, 'rb') as file:
        return memoryview(mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))


def copy_ranges(view: memoryview, ranges: list, limit: float) -> list:
    buffer = memoryview(bytearray(MIB))
    deadline = perf_counter() + limit
    done = []
    for start, end in ranges:
        for offset in range(start, end, MIB):
            if perf_counter() > deadline:
                return done + [[start, offset]]
            length = min(MIB, end - offset)
            buffer[:length] = view[offset:offset + length]
        done.append([start, end])
    return done


def ranges_read(seconds: float, ranges: list) -> dict:
    return {'seconds': seconds, 'bytes': sum(end - start for start, end in ranges), 'ranges': ranges}


def quarters(path: str, limit: float) -> dict:
    started = perf_counter()
    view = map_file(path)
    opening = perf_counter() - started
    shares = [[[len(view) * index // 4, len(view) * (index + 1) // 4]] for index in range(4)]
    seconds, ranges = in_processes(shares, lambda share: copy_ranges(view, share, limit))
    return ranges_read(opening + seconds, ranges)


def whole(path: str, limit: float) -> dict:
    started = perf_counter()
    view = map_file(path)
    done = copy_ranges(view, [[0, len(view)]], limit)
    return ranges_read(perf_counter() - started, done)


def tensors(path: str, limit: float) -> dict:
    started = perf_counter()
    view = map_file(path)
    data = 8 + int.from_bytes(view[:8], 'little')
    ranges = [[data + offset for offset in tensor['data_offsets']] for tensor in json.loads(bytes(view[8:data])).values()]
    random.Random(1).shuffle(ranges)
    done = copy_ranges(view, ranges, limit)
    return ranges_read(perf_counter() - started, done)


def checkpoint(path: str, limit: float) -> dict:
    """Like torch.load(mmap=True): visits each tensor's header, then copies each tensor in a slice for each thread."""
    started = perf_counter()
    file = os.open(path, os.O_RDONLY)
    size = os.fstat(file).st_size
    ends = itertools.accumulate(length * MIB + 128 for length in itertools.cycle(LAYER_MIB))
    bounds = [0, *itertools.takewhile(lambda end: end < size, ends), size]
    for start in bounds[:-1]:
        os.pread(file, 4096, start)

    def copy(buffer: memoryview, start: int, end: int) -> None:
        for offset in range(start, end, MIB):
            os.preadv(file, [buffer[:end - offset]], offset)

    buffers = [memoryview(bytearray(MIB)) for _ in range(SLICES)]
    done = 0
    with ThreadPoolExecutor(SLICES) as threads:
        for end in bounds[1:]:
            cuts = [done + (end - done) * index // SLICES for index in range(SLICES + 1)]
            list(threads.map(copy, buffers, cuts, cuts[1:]))
            done = end
            if perf_counter() - started > limit:
                break
    return ranges_read(perf_counter() - started, [[0, done]])


def skim(path: str, limit: float) -> dict:
    """Like indexing a tar archive of images: reads each member's header. The rate is of the bytes that it gets past."""
    started = perf_counter()
    file = os.open(path, os.O_RDONLY)
    size = os.fstat(file).st_size
    members = random.Random(1)
    offset = 0
    while offset < size and perf_counter() - started < limit:
        os.pread(file, 512, offset)
        offset += members.randrange(30_000, 200_000)
    return ranges_read(perf_counter() - started, [[0, min(offset, size)]])


def shuffled(names, seed) -> list:
    names = list(names)
    random.Random(seed).shuffle(names)
    return names


def read_whole_files(directories: list, names: list, limit: float, drop_pages: bool = False) -> dict:
    """Deals the names out to a reader for each item of `directories`."""

    def read_share(reader: int) -> list:
        buffer = [bytearray(MIB)]
        deadline = perf_counter() + limit
        done = []
        for name in names[reader::len(directories)]:
            if perf_counter() > deadline:
                break
            file = os.open(f'{directories[reader]}/{name}', os.O_RDONLY)
            size = 0
            while length := os.readv(file, buffer):
                size += length
            if drop_pages:
                os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
            os.close(file)
            done.append([name, size])
        return done

    seconds, done = in_processes(list(range(len(directories))), read_share)
    read = {name for name, _ in done}
    reached = next((index for index, name in enumerate(names) if name not in read), len(names))
    total = sum(size for _, size in done)
    return {'seconds': seconds, 'bytes': total, 'count': len(done), 'names': list(read), 'reached': reached}


def epochs(path: str, limit: float, number: str, count: str) -> dict:
    """Lists, then reads `count` files with eight readers. A later epoch takes those that the first one reached."""
    names = shuffled(sorted(os.listdir(path)), 1)[:int(count)]
    return read_whole_files([path] * 8, names if number == '1' else shuffled(names, number), limit)


def manifest(path: str, limit: float, count: str) -> dict:
    """The same first epoch, by a program that knows the names and lists nothing."""
    return read_whole_files([path] * 8, shuffled((f'{index:07}' for index in range(int(count))), 1), limit)


def in_order(path: str, limit: float) -> dict:
    """One reader takes a directory's files by their names' order, as an evaluation or a copy does."""
    return read_whole_files([path], sorted(os.listdir(path)), limit)


def past_page_cache(path: str, limit: float, seed: str = '') -> dict:
    """An epoch of a data set too large for the kernel's page cache: shuffled over eight readers, or without a seed in order."""
    names = sorted(os.listdir(path))
    readers, order = (8, shuffled(names, seed)) if seed else (1, names)
    return read_whole_files([path] * readers, order, limit, drop_pages=True)


def cluster_epoch(path: str, limit: float, *others: str) -> dict:
    """Each node lists the directory, and reads its share of the files with two readers."""
    listings = [sorted(os.listdir(directory)) for directory in (path, *others)]
    return read_whole_files([path, *others] * 2, shuffled(listings[0], 1), limit)


def walk(path: str, _limit: float) -> dict:
    started = perf_counter()
    found = list(os.walk(path))
    seconds = perf_counter() - started
    names = [f'{directory}/{name}' for directory, _, files in found for name in files]
    return {'seconds': seconds, 'bytes': 0, 'count': len(found), 'names': sorted(names)}


def records(path: str, _limit: float) -> dict:
    """Like an epoch over an HDF5 file or a zip archive of images: each record once, shuffled."""
    started = perf_counter()
    file = os.open(path, os.O_RDONLY)
    size = os.fstat(file).st_size
    for offset in shuffled(range(0, size, RECORD_BYTES), 1):
        os.pread(file, RECORD_BYTES, offset)
    return ranges_read(perf_counter() - started, [[0, size]])


def long_listing(path: str, _limit: float) -> dict:
    started = perf_counter()
    listing = subprocess.run(['ls', '-l', path], stdout=subprocess.PIPE, check=True).stdout
    seconds = perf_counter() - started
    entries = [line.split() for line in listing.decode().splitlines()[1:]]
    return {'seconds': seconds, 'bytes': 0, 'count': len(entries), 'names': [f'{row[-1]} {row[4]}' for row in entries]}


if __name__ == '__main__':
    of_large_files = (dd, quarters, whole, tensors, checkpoint, skim, records)
    of_directories = (epochs, manifest, in_order, past_page_cache, cluster_epoch, walk, long_listing)
    readers = {reader.__name__: reader for reader in of_large_files + of_directories}
    print(json.dumps(readers[sys.argv[1]](sys.argv[2], float(sys.argv[3]), *sys.argv[4:])))
