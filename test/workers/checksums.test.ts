import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import t from 'tap';
import { CHECKSUM_SIZE, matchesChecksums } from '../../agent/workers/checksums.ts';

const SEED = { seed: 11, numRuns: 300 };
const CHECKSUMS_AT = 12;

const pages = fc.record({
  bytes: fc.uint8Array({ minLength: 1, maxLength: 2000, size: 'max' }).map((bytes) => Buffer.from(bytes)),
  pageSize: fc.constantFrom(1, 16, 64, 512, 4096),
});

/** By zlib, a page at a time, so that it cannot share a mistake with the code under test. */
function checksumsOf(bytes, pageSize) {
  const count = Math.ceil(bytes.length / pageSize);
  const memory = Buffer.alloc(CHECKSUMS_AT + count * CHECKSUM_SIZE);
  for (let page = 0; page < count; page++) {
    const checksum = crc32(bytes.subarray(page * pageSize, (page + 1) * pageSize));
    memory.writeUInt32LE(checksum, CHECKSUMS_AT + page * CHECKSUM_SIZE);
  }
  return memory;
}

t.test('bytes match the checksums of their pages', async (t) => {
  const property = fc.property(pages, ({ bytes, pageSize }) =>
    matchesChecksums(bytes, pageSize, checksumsOf(bytes, pageSize), CHECKSUMS_AT),
  );
  t.doesNotThrow(() => fc.assert(property, SEED));
});

t.test('one wrong bit is found, in the bytes or in a checksum', async (t) => {
  const property = fc.property(pages, fc.nat(), fc.nat(7), fc.boolean(), ({ bytes, pageSize }, at, bit, inBytes) => {
    const memory = checksumsOf(bytes, pageSize);
    const damaged = inBytes ? bytes : memory.subarray(CHECKSUMS_AT);
    damaged[at % damaged.length] ^= 1 << bit;
    return !matchesChecksums(bytes, pageSize, memory, CHECKSUMS_AT);
  });
  t.doesNotThrow(() => fc.assert(property, SEED));
});

t.test('pages that changed places are found', async (t) => {
  const [first, second] = [Buffer.alloc(512, 'a'), Buffer.alloc(512, 'b')];
  const memory = checksumsOf(Buffer.concat([first, second]), 512);
  t.notOk(matchesChecksums(Buffer.concat([second, first]), 512, memory, CHECKSUMS_AT));
});
