import { rename, writeFile } from 'node:fs/promises';
import { freePort } from './free-port.ts';
import { type LocalMount, type MountableBucket, type MountOptions, mountBucket } from './local-mount.ts';
import type { Scratch } from './scratch.ts';

export interface LocalCluster {
  readonly nodes: LocalMount[];
  readonly rootlist: string;
  /** Mounts one more node, on a port of its own. It is not listed until `list` says so. */
  add(options?: MountOptions): Promise<LocalMount>;
  /** Replaces the rootlist by rename. A node's id is its place in `nodes`, from 1. */
  list(members: readonly LocalMount[]): Promise<void>;
}

/** Mounts `size` nodes on loopback, with one rootlist. */
export async function mountCluster(
  scratch: Scratch,
  bucket: MountableBucket,
  size: number,
  options: MountOptions | ((index: number) => MountOptions) = {},
): Promise<LocalCluster> {
  const rootlist = `${scratch.makeDir('cluster')}/rootlist`;
  const ports = await Promise.all(Array.from({ length: size }, freePort));
  const writeRootlist = async (listed: number[]): Promise<void> => {
    await writeFile(`${rootlist}.new`, listed.map((port) => `${ports.indexOf(port) + 1}:127.0.0.1:${port}\n`).join(''));
    await rename(`${rootlist}.new`, rootlist);
  };
  const mountNode = (port: number, extra?: MountOptions): Promise<LocalMount> => {
    const own = typeof options === 'function' ? options(ports.indexOf(port)) : options;
    return mountBucket(scratch, bucket, { g_tier_DadiAddr: rootlist, g_tier_DadiP2PPort: port, ...own, ...extra });
  };
  await writeRootlist(ports);
  const mounting = ports.map((port) => mountNode(port));
  // A failure must not start the clean-up while other nodes are still mounting.
  await Promise.allSettled(mounting);
  const nodes = await Promise.all(mounting);
  return {
    nodes,
    rootlist,
    add: async (extra): Promise<LocalMount> => {
      const port = await freePort();
      ports.push(port);
      const node = await mountNode(port, extra);
      nodes.push(node);
      return node;
    },
    list: (members) => writeRootlist(members.map((node) => Number(node.options.g_tier_DadiP2PPort))),
  };
}
