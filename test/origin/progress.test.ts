import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { job } from '../../agent/workers/job.ts';
import { eventually, matchesSeed, startBucket } from '../support/index.ts';
import { openOrigin, startWorkers } from './support.ts';

const pool = startWorkers(t);
const bucket = await startBucket(t, { anonymous: true });
const SIZE = 4 * MiB;

async function objectWith(key, fault) {
  const version = { key, size: SIZE, etag: await bucket.put(key, { size: SIZE, seed: 7 }) };
  await bucket.fault({ key, ...fault });
  return { version, ...pool.transferOf(version) };
}

const jobNamed = (name) => job(import.meta.url, '../../agent/origin/range/fetch-range', name);

function rangeJob({ version, transfer }) {
  const host = `127.0.0.1:${bucket.port}`;
  return {
    address: { secure: false, hostname: '127.0.0.1', port: bucket.port, host },
    request: `GET /${bucket.name}/${version.key} HTTP/1.1\r\nhost: ${host}\r\nrange: bytes=0-${SIZE - 1}\r\n\r\n`,
    wanted: { ...version, start: 0, end: SIZE },
    landing: transfer.landing(),
  };
}

t.test('nothing lands once an aborted fetch has settled', async (t) => {
  const { version, transfer, bytes } = await objectWith('aborted', { rate: MiB / 4 });
  const controller = new AbortController();
  const { signal } = controller;
  const fetching = pool.workers.pick().run(jobNamed('fetchRange'), rangeJob({ version, transfer }), { signal });
  await eventually(() => matchesSeed(bytes().subarray(0, 8), 7));
  controller.abort();
  t.ok((await fetching).received < SIZE);
  const landed = bytes();
  await sleep(200);
  t.ok(bytes().equals(landed));
});

t.test('a quiet fetch emits nothing until it is watched, and then leaves nothing out', async (t) => {
  const { version, transfer, bytes } = await objectWith('quiet', { rate: MiB });
  const args = { ...rangeJob({ version, transfer }), quietAs: -1 };
  const events = [];
  const thread = pool.workers.pick();
  const fetching = thread.run(jobNamed('fetchRange'), args, { onEvent: (received) => events.push(received) });
  await eventually(() => matchesSeed(bytes().subarray(0, MiB + 8), 7));
  const heldBack = await thread.run(jobNamed('watchRange'), -1);
  const { received } = await fetching;
  t.ok(heldBack >= MiB);
  t.same(events, [MiB, 2 * MiB, 3 * MiB, SIZE].slice(heldBack / MiB));
  t.equal(received, SIZE);
});

t.test('the blocks before a stall are reported, whether or not anybody asks', async (t) => {
  const { origin } = await openOrigin(t, pool, bucket);
  const fillAskedFor = async (when) => {
    const { transfer, bytes } = await objectWith(when, { stall: true, afterBytes: 2.5 * MiB, count: 1 });
    if (when === 'before') transfer.watch();
    const filling = origin.fill(transfer);
    await eventually(() => matchesSeed(bytes().subarray(0, 2.5 * MiB), 7));
    if (when === 'during') transfer.watch();
    await eventually(() => transfer.received > MiB);
    // The end of a request that is given up would count its half block too.
    t.equal(transfer.received, 2 * MiB, when);
    await filling;
  };
  await Promise.all(['before', 'during', 'never'].map(fillAskedFor));
});
