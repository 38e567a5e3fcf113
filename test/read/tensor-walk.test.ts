import { closeSync, constants, openSync, readSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { KiB, MiB } from '../../agent/units.ts';
import { metricsOf } from '../management/request.ts';
import { passthroughOpens } from '../namespace/support.ts';
import { cluster, eventually, fileMatchesSeed, matchesSeed, mount, startBucket } from '../support/index.ts';

const MODEL = { size: 48 * MiB, seed: 1 };
const OLD = { size: 128 * MiB, seed: 2 };
const TIER = { g_tier_DadiMemCacheCapacityMB: 128, prefetch_mb: 16 };

/** Visits the starts of the first ten tensors, as `torch.load` does, and stays on the last until fetching has ended. */
async function walk(bucket, path) {
  await using file = await open(path, constants.O_DIRECT);
  const visit = async (tensor) => {
    const { buffer } = await file.read(Buffer.alloc(4 * KiB), 0, 4 * KiB, tensor * 2 * MiB);
    if (!matchesSeed(buffer, MODEL.seed, tensor * 2 * MiB)) throw new Error('wrong bytes');
  };
  for (let tensor = 0; tensor < 10; tensor++) await visit(tensor);
  await eventually(async () => {
    const before = (await bucket.counts()).bytes;
    for (let round = 0; round < 10; round++) await visit(9).then(() => sleep(50));
    return (await bucket.counts()).bytes === before;
  });
}

function openByPassthrough(node, name) {
  return eventually(async () => {
    const file = await open(node.path(name));
    if ((await passthroughOpens(node)) > 0) return file;
    await file.close();
  });
}

async function fullNode(t, models) {
  const bucket = await startBucket(t);
  await bucket.putAll({ old: OLD, ...Object.fromEntries(models.map((name) => [name, MODEL])) });
  const node = await mount(t, bucket, TIER);
  t.ok(await fileMatchesSeed(node.path('old'), OLD));
  await eventually(async () => (await node.get('/v1/status')).tiers[0].used_bytes === OLD.size);
  await bucket.resetCounts();
  return { bucket, node, fetched: async () => (await bucket.counts()).bytes };
}

t.jobs = 2;

t.test('a walk over its tensors fetches a model into a full cache, each byte once', async (t) => {
  const { bucket, node, fetched } = await fullNode(t, ['model.pt', 'table.bin']);
  await walk(bucket, node.path('model.pt'));
  t.equal(await fetched(), MODEL.size);
  t.ok(await fileMatchesSeed(node.path('model.pt'), MODEL));
  t.equal(await fetched(), MODEL.size);
  await walk(bucket, node.path('table.bin'));
  t.equal(await fetched(), MODEL.size + 10 * MiB, 'another kind of file costs a block a read');
});

t.test('models that are walked over displace at most half the cache, until they are read', async (t) => {
  const names = ['a', 'b', 'c', 'd'].map((name) => `${name}.safetensors`);
  const { bucket, node, fetched } = await fullNode(t, names);
  for (const name of names.slice(0, 3)) await walk(bucket, node.path(name));
  const guessed = (await fetched()) - 3 * 10 * MiB;
  t.ok(guessed > 40 * MiB && guessed <= OLD.size / 2, `${guessed / MiB} MiB`);
  for (const name of names.slice(1, 3)) t.ok(await fileMatchesSeed(node.path(name), MODEL));
  await bucket.resetCounts();
  await walk(bucket, node.path(names[3]));
  t.ok((await fetched()) > 20 * MiB, 'a model that was read no longer counts');
});

t.test('a model that the kernel reads by passthrough counts as read', async (t) => {
  const { bucket, node, fetched } = await fullNode(t, ['a.pt', 'b.pt']);
  await walk(bucket, node.path('a.pt'));
  await (await openByPassthrough(node, 'a.pt')).close();
  await walk(bucket, node.path('b.pt'));
  t.equal(await fetched(), 2 * MODEL.size);
});

t.test('a thread that skips whole blocks displaces nothing for them', async (t) => {
  const { bucket, node, fetched } = await fullNode(t, []);
  for (const name of ['archive.tar', 'larger-than-the-cache.pt']) {
    await bucket.put(name, { size: 150 * MiB, seed: 3 });
    await bucket.resetCounts();
    // Synchronous reads all come from one thread.
    const file = openSync(node.path(name), constants.O_DIRECT);
    for (let header = 0; header < 30; header++) readSync(file, Buffer.alloc(4 * KiB), 0, 4 * KiB, header * 5 * MiB);
    closeSync(file);
    t.equal(await fetched(), 30 * MiB, name);
  }
});

t.test('after a failed request, the fetch of a model rests, and then takes up what it missed', async (t) => {
  const bucket = await startBucket(t);
  await bucket.put('model.pt', MODEL);
  const node = await mount(t, bucket, TIER);
  await bucket.fault({ operation: 'get', fromByte: 20 * MiB, status: 403, code: 'AccessDenied' });
  await using file = await open(node.path('model.pt'), constants.O_DIRECT);
  await walk(bucket, node.path('model.pt'));
  await bucket.clearFaults();
  const isWholeAfterRead = async () => {
    await file.read(Buffer.alloc(4 * KiB), 0, 4 * KiB, 18 * MiB);
    await sleep(200);
    return (await node.get('/v1/status')).tiers[0].used_bytes === MODEL.size;
  };
  await bucket.resetCounts();
  await isWholeAfterRead();
  t.equal((await bucket.counts()).get, 0);
  await t.resolves(eventually(isWholeAfterRead));
});

t.test('a model is not fetched into a cache that open files fill', async (t) => {
  const { bucket, node, fetched } = await fullNode(t, []);
  const model = { ...MODEL, size: 64 * MiB };
  await bucket.put('model.pt', model);
  await using _pinned = await openByPassthrough(node, 'old');
  await walk(bucket, node.path('model.pt'));
  t.ok((await fetched()) < model.size / 2, `${(await fetched()) / MiB} MiB`);
});

t.test('in a cluster of full caches, each loader fetches the stripes that its node keeps', async (t) => {
  const bucket = await startBucket(t);
  const old = { ...OLD, size: 2 * OLD.size };
  await bucket.putAll({ old, 'model.pt': MODEL });
  const { nodes } = await cluster(t, bucket, 2, TIER);
  for (const node of nodes) t.ok(await fileMatchesSeed(node.path('old'), old));
  await bucket.resetCounts();
  for (const node of nodes) {
    const fromPeers = async () => (await metricsOf(node)).efc_peer_received_bytes_total;
    const before = await fromPeers();
    await walk(bucket, node.path('model.pt'));
    t.ok((await fromPeers()) - before <= 10 * MiB, 'no copies but those that it read');
  }
  t.equal((await bucket.counts()).bytes, MODEL.size);
});
