// Reads 512 pages of a file at the same moment and prints their hash. Run it with as many threads in libuv's pool.
import { hash } from 'node:crypto';
import { constants } from 'node:fs';
import { open } from 'node:fs/promises';

const PAGE = 16384;
const bytes = Buffer.alloc(512 * PAGE);
await using file = await open(process.argv[2], constants.O_RDONLY | constants.O_DIRECT);
const offsets = Array.from({ length: 512 }, (_, index) => ((index * 197) % 512) * PAGE);
await Promise.all(offsets.map((offset) => file.read(bytes, offset, PAGE, offset)));
console.log(hash('sha256', bytes));
