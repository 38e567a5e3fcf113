import { EfcError } from '../errors.ts';
import { isShownPath } from '../namespace/names.ts';
import { Probe } from '../namespace/probe.ts';
import { ShadowFilter } from '../namespace/shadowing.ts';
import type { ListedObject, ObjectInfo, Origin } from '../origin/origin.ts';
import { quote } from './failure.ts';
import { mapInParallel, pace } from './pace.ts';
import { contentsOf, type Target } from './paths.ts';
import type { NameFilter } from './pattern.ts';

/** Hides a round trip for each symlink without crowding out readers' requests. */
const PARALLEL_HEADS = 16;

/** The files that a mount shows at a path. */
export interface FileSet {
  readonly path: string;
  readonly isDir: boolean;
  /** Asks the bucket afresh, and holds one page at a time. */
  pages(signal: AbortSignal): AsyncGenerator<ObjectInfo[], void>;
}

/** As on the mount, a directory wins over a file of the same name. Fails with `NOT_FOUND` if there is neither. */
export async function findFiles(
  origin: Origin,
  { path, isRoot }: Target,
  wanted: NameFilter,
  signal: AbortSignal,
): Promise<FileSet> {
  const found = isRoot ? 'directory' : await new Probe({ origin, signal }).identify(path, true);
  if (found === 'missing') throw notFound(path);
  if (found === 'directory') {
    return { path, isDir: true, pages: (signal) => directoryPages(origin, contentsOf(path), wanted, signal) };
  }
  return {
    path,
    isDir: false,
    async *pages(signal: AbortSignal): AsyncGenerator<ObjectInfo[], void> {
      if (!wanted(nameOf(path))) return;
      const file = await new Probe({ origin, signal }).object(path);
      if (file === 'missing') throw notFound(path);
      yield [file];
    },
  };
}

function notFound(path: string): EfcError {
  return new EfcError(
    'NOT_FOUND',
    `The bucket has no file or directory ${quote(path)}. Check its spelling. In the API, give it relative to the mount's root.`,
  );
}

async function* directoryPages(
  origin: Origin,
  prefix: string,
  wanted: NameFilter,
  signal: AbortSignal,
): AsyncGenerator<ObjectInfo[], void> {
  const probe = new Probe({ origin, signal });
  const unshadowed = new ShadowFilter();
  let token: string | undefined;
  do {
    const page = await origin.list({ prefix, recursive: true, token }, signal);
    token = page.nextToken;
    const files = unshadowed.accept(page).filter((child) => typeof child !== 'string');
    const shown: ListedObject[] = [];
    for (const file of files) {
      if (isShownPath(file.key.slice(prefix.length)) && wanted(nameOf(file.key))) shown.push(file);
      await pace();
    }
    const resolved = await mapInParallel(shown, PARALLEL_HEADS, async ({ isSymlink, ...info }) =>
      isSymlink ? probe.linkTarget(info) : info,
    );
    // A link whose target is gone has no bytes.
    yield resolved.filter((info) => info !== 'missing');
  } while (token !== undefined);
}

function nameOf(key: string): string {
  return key.slice(key.lastIndexOf('/') + 1);
}
