// Prints a file's first byte through a mapping with read-ahead off, while it has a handler for SIGWINCH.
import { openSync, writeSync } from 'node:fs';
import koffi from 'koffi';
import { libc } from '../../agent/libc.ts';

const [PROT_READ, MAP_SHARED, MADV_RANDOM] = [1, 1, 1];
const mmap = libc.func('void *mmap(void *at, size_t length, int protection, int flags, int fd, int64_t offset)');
const madvise = libc.func('int madvise(void *at, size_t length, int advice)');

process.on('SIGWINCH', () => {});
const address = mmap(null, 1, PROT_READ, MAP_SHARED, openSync(process.argv[2], 'r'), 0);
madvise(address, 1, MADV_RANDOM);
// The kernel takes this fault itself, and does not repeat it after a signal as it would the program's own.
writeSync(1, new Uint8Array(koffi.view(address, 1)));
