// Real cluster nodes in this process, on real sockets and threads, with a stand-in for the read path.
import pino from 'pino';
import { keyProver } from '../../agent/peers/admission/peer-key.ts';
import { PeerCluster } from '../../agent/peers/peer-cluster.ts';
import { MiB, STRIPE_SIZE } from '../../agent/units.ts';
import { WorkerPool } from '../../agent/workers/pool.ts';
import { Transfer } from '../../agent/workers/transfer.ts';
import { parseRootlist } from '../../rootlist/parse.ts';
import { freePort, scratchOf, seededBytes } from '../support/index.ts';
import { startLink } from './link.ts';

const LANDING_BYTES = 128 * MiB;
/** Every stripe of every object has the bytes at the start of this memory. Transfers land behind them. */
export const memory = Buffer.from(new SharedArrayBuffer(STRIPE_SIZE + LANDING_BYTES));
memory.set(seededBytes(1, STRIPE_SIZE, 0));
let nextLanding = 0;

export const quietLog = pino({ level: 'silent' });

export function startWorkers(t, size = 2) {
  const workers = new WorkerPool(memory.buffer, size);
  t.teardown(() => workers.close());
  return workers;
}

/** `before(request, offset)` runs ahead of each block, and may wait or throw. */
function fakeServer(node) {
  return {
    lend: async (request, borrow) => node.lend?.(request, borrow) ?? 0,
    noteStall() {},
    async *serve(request) {
      node.requests.push(request);
      for (let offset = request.offset, end = offset + request.length; offset < end; offset += MiB) {
        await node.before(request, offset);
        node.mostLeases = Math.max(node.mostLeases, ++node.leases);
        const span = { at: offset % STRIPE_SIZE, length: Math.min(MiB, end - offset) };
        yield { span, fromBucket: node.fromBucket, release: () => node.leases-- };
      }
    },
  };
}

/** One node for each entry of `settings`. With `linked`, a node is reached through a link that can be throttled. */
export async function bareCluster(t, workers, settings) {
  const nodes = [];
  for (const own of settings) {
    const port = await freePort();
    const link = own.linked ? await startLink(t, port) : undefined;
    nodes.push({ own, port, link, address: `127.0.0.1:${link?.port ?? port}` });
  }
  const listed = nodes.filter(({ own }) => own.role !== 2);
  const members = parseRootlist(listed.map(({ address }, index) => `${index + 1}:${address}\n`).join(''));
  for (const node of nodes) {
    const { role = 0, clear = false, prefixes = [''], prover, bucketId = 'bucket', started = true } = node.own;
    Object.assign(node, { requests: [], leases: 0, mostLeases: 0, fromBucket: false, before() {} });
    node.start = async () => {
      node.cluster = new PeerCluster({
        ...{ self: node.address, role, clear, bucketId, workers, server: fakeServer(node), log: quietLog },
        admission: prover ? 'bucket' : 'key',
        prover: prover ?? keyProver(Buffer.from('a shared secret')),
        rootlist: { members, onChange() {}, close() {} },
      });
      node.cluster.setPrefixes(prefixes);
      await node.cluster.node;
      if (role !== 2) await node.cluster.port.listen('127.0.0.1', node.port, false);
    };
    node.stateOf = (other) => node.cluster.status().peers.find(({ address }) => address === other.address);
    if (started) await node.start();
    scratchOf(t).defer(() => node.cluster?.close());
  }
  return nodes;
}

/** A key under `prefix` for whose first stripe `nodes` rank first, in this order. */
export function keyRanking(asker, nodes, prefix = '') {
  for (let index = 0; ; index++) {
    const rank = asker.cluster.rank(prefix + index, 0);
    if (nodes.every(({ address }, place) => rank[place] === address)) return prefix + index;
  }
}

/** Offers a transfer to the cluster. `right` says whether all that arrived is what the server holds. `race` runs beside it. */
export async function fill(node, key, { offset = 0, length = 2 * MiB, purpose = 'reader', race } = {}) {
  if (nextLanding + length > LANDING_BYTES) nextLanding = 0;
  const at = STRIPE_SIZE + nextLanding;
  nextLanding += length;
  memory.fill(0, at, at + length);
  const targets = [];
  for (let done = 0; done < length; done += MiB) targets.push({ at: at + done, length: Math.min(MiB, length - done) });
  const transfer = new Transfer({ key, etag: 'e', size: STRIPE_SIZE }, offset, targets, 16384, () => {});
  const start = performance.now();
  const [outcome] = await Promise.all([node.cluster.fill(transfer, purpose), race?.(transfer)]);
  const { received, fromBucket } = transfer;
  const right = memory.subarray(at, at + received).equals(memory.subarray(offset, offset + received));
  return { outcome, received, right, fromBucket, ms: performance.now() - start };
}

export function isWhole({ outcome, right, received }) {
  return outcome === 'done' && right && received > 0;
}
