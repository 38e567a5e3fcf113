"""Touches SIZE bytes of memory and holds them. After a line on its input, frees them as fast as others take memory.

A virtual machine gives free pages back to its host within seconds, and touching one again costs more than reading it
from a bucket. The pages freed last are handed out first, so the system being measured gets pages that are ready.
Usage: warm-memory.py SIZE
"""
import mmap
import os
import sys
import time

MIB = 1 << 20
MADV_POPULATE_WRITE = 23
# More than anything here takes between two looks.
LEAD = 256 * MIB
LOOK_SECONDS = 0.05


def free_bytes() -> int:
    return os.sysconf('SC_AVPHYS_PAGES') * mmap.PAGESIZE


size = int(sys.argv[1])
with open('/proc/self/oom_score_adj', 'w') as score:
    score.write('1000')
# Small pages come first from fragments, which the host never takes back.
mmap.mmap(-1, min(size, 2048 * MIB), mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()
held = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
held.madvise(mmap.MADV_HUGEPAGE)
held.madvise(MADV_POPULATE_WRITE)
print('holding', flush=True)
sys.stdin.readline()
wanted = free_bytes() + LEAD
freed = 0
while freed < size:
    count = min(size - freed, (wanted - free_bytes()) // (2 * MIB) * 2 * MIB)
    if count > 0:
        held.madvise(mmap.MADV_DONTNEED, freed, count)
        freed += count
    time.sleep(LOOK_SECONDS)
