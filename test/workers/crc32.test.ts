import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import * as zlib from 'node:zlib';
import { crc32 as bundledCrc32 } from '@node-rs/crc32';
import fc from 'fast-check';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { crc32 } from '../../agent/workers/crc32.ts';
import { onDisk } from '../cache/disks.ts';
import { tierOf } from '../cache/local-cache.ts';
import {
  EFC_CLI,
  efcCli,
  eventually,
  fileMatchesSeed,
  isRunning,
  MOUNT_HELPER,
  mount,
  seededBytes,
  startBucket,
  tempDir,
  untilServing,
} from '../support/index.ts';
import { inPrivateMounts } from '../support/private-mounts.ts';

t.test("any stretch of shared memory has zlib's CRC, by either routine", async (t) => {
  const memory = Buffer.from(new SharedArrayBuffer(MiB));
  seededBytes(1, MiB).copy(memory);
  // The routines branch on short lengths, and on what their wide loops leave over.
  const lengths = fc.oneof(fc.nat(40), fc.nat(1100), fc.nat(MiB / 2));
  const earlier = fc.option(fc.integer({ min: 0, max: 2 ** 32 - 1 }), { nil: undefined });
  const property = fc.property(fc.nat(MiB / 2), lengths, earlier, (at, length, earlier) => {
    const bytes = memory.subarray(at, at + length);
    return [crc32, bundledCrc32].every((sum) => sum(bytes, earlier) === zlib.crc32(bytes, earlier));
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 11, numRuns: 2000 }));
});

const skip = process.arch !== 'x64' && 'ISA-L is used on x86-64 only';

function isalLoadedBy(pid) {
  const library = /\/.*\/libisal\.so.*/.exec(readFileSync(`/proc/${pid}/maps`, 'utf8'))?.[0];
  if (!library) throw new Error(`Process ${pid} has not loaded ISA-L. Install it with 'npm run test:prepare'.`);
  return library;
}

t.test('hosts with and without ISA-L read and check what the other cached', { skip }, async (t) => {
  const content = { seed: 2, size: 3 * MiB + 77 };
  const later = { seed: 3, size: 2 * MiB + 5 };
  const bucket = await startBucket(t);
  await bucket.put('model', content);
  await bucket.put('later', later);
  const options = onDisk(tempDir(t), { passthrough: 'no' });
  const node = await mount(t, bucket, options);
  t.ok(await fileMatchesSeed(node.path('model'), content));
  const library = isalLoadedBy(await untilServing(node));
  await eventually(async () => (await tierOf(node)).used_bytes >= content.size);
  await node.stop();
  await bucket.resetCounts();

  const script = `mount --bind /dev/null "$1"
    "\${@:5}"
    trap 'umount "$2"' EXIT
    sha256sum <"$2/model" | cut -c-64
    "$4" warmup "$2/later" >&2
    pid=$(curl -fsS --noproxy '*' "$3/v1/status" | grep -oP '"pid":\\s*\\K\\d+')
    echo "$pid"
    cat "/proc/$pid/maps"`;
  const args = [library, node.dir, node.url, EFC_CLI, MOUNT_HELPER, ...node.plan.args];
  const { stdout, stderr, code } = await inPrivateMounts(script, args);
  t.equal(code, 0, stderr);
  const [digest, pid, ...maps] = stdout.split('\n');
  await eventually(() => !isRunning(Number(pid)));
  t.notMatch(maps.join('\n'), 'libisal');
  t.equal(digest, createHash('sha256').update(seededBytes(content.seed, content.size)).digest('hex'));
  t.equal((await bucket.counts()).bytes, later.size);

  await bucket.resetCounts();
  const again = await mount(t, bucket, options);
  t.ok(await fileMatchesSeed(again.path('later'), later));
  t.equal((await bucket.counts()).bytes, 0);
});

t.test('doctor asks for ISA-L only on a processor that gains from it', { skip }, async (t) => {
  t.match((await efcCli(['doctor', tempDir(t)])).stdout, /ok +Checksums +ISA-L/);
  const cpuinfo = `${tempDir(t)}/cpuinfo`;
  const script = 'mount --bind /dev/null "$1"; mount --bind "$2" /proc/cpuinfo; exec "$3" doctor';
  for (const [flags, stdout] of [
    ['avx2 avx512f vpclmulqdq', /WARN +Checksums.*libisal2/s],
    ['avx2 avx512f', /ok +Checksums +the bundled/],
    ['avx2 vpclmulqdq', /ok +Checksums +the bundled/],
  ]) {
    writeFileSync(cpuinfo, `processor\t: 0\nflags\t\t: ${flags}\n`);
    t.match(await inPrivateMounts(script, [isalLoadedBy(process.pid), cpuinfo, EFC_CLI]), { code: 0, stdout }, flags);
  }
});
