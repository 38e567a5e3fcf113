import { Fetcher } from './fetcher.ts';
import { LocalReader } from './file-reader.ts';
import { LocalNodeCache } from './node-cache.ts';
import { PeerRangeServer } from './range-server.ts';
import { ReadAhead } from './read-ahead.ts';
import type { ReadParts } from './read-parts.ts';
import { ReadPath } from './read-path.ts';
import type { FileReader, NodeCache, RangeServer } from './types.ts';

/** One read path, as mounts, peers and warm-up each see it. */
export interface ReadServices {
  readonly reader: FileReader;
  readonly server: RangeServer;
  readonly nodeCache: NodeCache;
}

export function createReadServices(parts: ReadParts): ReadServices {
  const fetcher = new Fetcher(parts);
  const path = new ReadPath(parts, fetcher);
  const readAhead = new ReadAhead(parts, fetcher);
  return {
    reader: new LocalReader(parts, path, fetcher, readAhead),
    server: new PeerRangeServer(parts, path),
    nodeCache: new LocalNodeCache(parts, path, fetcher, readAhead),
  };
}
