import type { Logger } from 'pino';
import type { Operations } from '../fuse/operations.ts';
import { replyAttributes, replyEntry, replyNoEntry, replyUsage, type Usage } from '../fuse/replies.ts';
import type { Request } from '../fuse/request.ts';
import type { Origin } from '../origin/origin.ts';
import type { ReadStats } from '../read/stats.ts';
import { GiB } from '../units.ts';
import type { Backings } from './backings.ts';
import type { Catalog } from './catalog.ts';
import type { Directories } from './directories.ts';
import type { Entry } from './entry.ts';
import { errnoTranslator } from './errno.ts';
import type { Files } from './files.ts';
import type { KernelView } from './kernel-view.ts';
import type { NodeTable } from './node-table.ts';
import type { RepeatedOpen, RepeatedOpens } from './repeated-opens.ts';

/** `df` leaves out a file system of size zero, so without statistics the mount shows as an empty pebibyte. */
const UNKNOWN_USAGE: Usage = { usedBytes: 0, freeBytes: 1024 * 1024 * GiB, files: 0 };

export interface FileSystemParts {
  readonly nodes: NodeTable;
  readonly catalog: Catalog;
  readonly view: KernelView;
  readonly backings: Backings;
  readonly repeats: RepeatedOpens;
  readonly files: Files;
  readonly directories: Directories;
  readonly origin: Origin;
  readonly stats: ReadStats;
  readonly log: Logger;
}

/** The kernel's operations, on a bucket's keys. */
export function fileSystem(parts: FileSystemParts): Operations {
  const { nodes, catalog, view, backings, repeats, files, directories, origin, stats, log } = parts;

  function answerLookup(request: Request, entry: Entry, repeat: RepeatedOpen | undefined): void {
    if (!request.isWaiting) return;
    if (entry.kind === 'missing') {
      replyNoEntry(request, view.lend(entry));
      return;
    }
    const handedOut = view.handOut(entry);
    if (!replyEntry(request, handedOut)) view.takeBack(handedOut);
    else if (repeat !== undefined) repeats.follow(request.threadId, repeat, entry, handedOut.nodeId);
  }

  return {
    lookup(request, name): Promise<void> | void {
      const key = nodes.get(request.nodeId).key + name;
      const repeat = repeats.take(request.threadId);
      const known = catalog.recall(key);
      if (known !== undefined) return answerLookup(request, known, repeat);
      return catalog.ask(key, nodes.hasDirectory(key)).then((entry) => answerLookup(request, entry, repeat));
    },
    forget(nodeId, lookups): void {
      const node = nodes.find(nodeId);
      if (node === undefined) return;
      // A crash may have left an open counted that never happened.
      if (lookups >= node.lookups) backings.detach(node);
      nodes.forget(node, lookups);
    },
    getAttributes: (request) => replyAttributes(request, view.attributesOf(nodes.get(request.nodeId))),
    open: (request) => files.open(request),
    read: (request, offset, length, isDirect) => files.read(request, offset, length, isDirect),
    release: (nodeId) => backings.countRelease(nodes.get(nodeId)),
    openDirectory: (request, asDirectory) => directories.open(request, asDirectory),
    readDirectory: (request, handle, offset, size) => directories.read(request, handle, offset, size),
    releaseDirectory: (handle) => directories.release(handle),
    usage(request): void {
      const usage = origin.usage();
      replyUsage(
        request,
        usage?.bytes ? { usedBytes: usage.bytes, freeBytes: 0, files: usage.objects } : UNKNOWN_USAGE,
      );
    },
    errnoOf: errnoTranslator(log, stats),
  };
}
