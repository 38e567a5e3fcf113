import { constants } from 'node:fs';
import { open, rename, writeFile } from 'node:fs/promises';
import { bulkKey, eventually, matchesSeed } from '../support/index.ts';

export function addressOf(node) {
  return `127.0.0.1:${node.options.g_tier_DadiP2PPort}`;
}

export async function writeRootlist(path, entries) {
  await writeFile(`${path}.new`, entries.map((entry, index) => `${index + 1}:127.0.0.1:${entry}\n`).join(''));
  await rename(`${path}.new`, path);
}

export async function stateOf(node, other) {
  return (await node.get('/v1/status')).peers.find(({ address }) => address === addressOf(other));
}

export function listsInForce(nodes, size) {
  const count = async (node) => (await node.get('/v1/status')).peers.filter(({ id }) => id).length;
  return Promise.all(nodes.map((node) => eventually(async () => (await count(node)) === size)));
}

export async function putSet(bucket, prefix, count, size) {
  const set = { prefix, count, size, seed: 1 };
  await bucket.putBulk(set);
  return set;
}

/** Reads a set made by `putBulk`, past the kernel's cache. `root` is the mount's prefix. Throws on a wrong byte. */
export async function readSet(node, { prefix, count, size, seed }, { readers = 8, root = '' } = {}) {
  const indexes = Array.from({ length: count }, (_, index) => index).values();
  const read = async () => {
    const buffer = Buffer.alloc(size);
    for (const index of indexes) {
      const name = bulkKey(prefix, index).slice(root.length);
      await using file = await open(node.path(name), constants.O_RDONLY | constants.O_DIRECT);
      const { bytesRead } = await file.read(buffer, 0, size, 0);
      if (bytesRead !== size || !matchesSeed(buffer, seed + index, 0)) throw new Error(`${name} has wrong bytes`);
    }
  };
  await Promise.all(Array.from({ length: readers }, read));
}

/** The object bytes that the bucket sent during `action`. */
export async function bucketBytes(bucket, action) {
  await bucket.resetCounts();
  await action();
  const requests = await bucket.requests();
  return requests.reduce((sum, { operation, bytes }) => sum + (operation === 'get' ? bytes : 0), 0);
}

export async function clusterTotals(nodes, field) {
  return Promise.all(nodes.map(async (node) => (await node.get('/v1/status')).cluster[field]));
}
