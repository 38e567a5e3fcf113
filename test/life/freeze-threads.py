"""Stops the threads of one name in a process, prints their count, and holds them until they or this program end.

Usage: freeze-threads.py PID NAME
"""
import ctypes
import os
import sys
from pathlib import Path

PTRACE_SEIZE, PTRACE_INTERRUPT = 0x4206, 0x4207
WAIT_FOR_THREADS = 0x40000000

libc = ctypes.CDLL(None, use_errno=True)
tasks = Path(f'/proc/{sys.argv[1]}/task').iterdir()
threads = [int(task.name) for task in tasks if (task / 'comm').read_text().strip() == sys.argv[2]]
for thread in threads:
    if libc.ptrace(PTRACE_SEIZE, thread, None, None) or libc.ptrace(PTRACE_INTERRUPT, thread, None, None):
        sys.exit(os.strerror(ctypes.get_errno()))
    os.waitpid(thread, WAIT_FOR_THREADS)
print(len(threads), flush=True)
for thread in threads:
    os.waitpid(thread, WAIT_FOR_THREADS)
