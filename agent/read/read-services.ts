import { Fetcher } from './fetcher.ts';
import { LocalReader } from './file-reader.ts';
import { FilesAhead } from './files-ahead.ts';
import { LocalNodeCache } from './node-cache.ts';
import { PeerRangeServer } from './range-server.ts';
import { ReadAhead } from './read-ahead.ts';
import type { ReadParts } from './read-parts.ts';
import { ReadPath } from './read-path.ts';
import type { FileReader, NodeCache, RangeServer } from './types.ts';
import { WHOLE_FILES, WholeReads } from './whole-reads.ts';

/** One read path, as mounts, peers and warm-up each see it. */
export interface ReadServices {
  readonly reader: FileReader;
  readonly server: RangeServer;
  readonly nodeCache: NodeCache;
}

export function createReadServices(parts: ReadParts): ReadServices {
  const fetcher = new Fetcher(parts);
  const path = new ReadPath(parts, fetcher);
  const wholeReads = new WholeReads(WHOLE_FILES);
  const readAhead = new ReadAhead(parts, fetcher, wholeReads);
  return {
    reader: new LocalReader(parts, path, fetcher, readAhead, new FilesAhead(parts, fetcher, wholeReads)),
    server: new PeerRangeServer(parts, path),
    nodeCache: new LocalNodeCache(parts, path, fetcher, readAhead),
  };
}
