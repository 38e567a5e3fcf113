import { crc32 } from 'node:zlib';
import type { CacheKey } from './cached-file.ts';
import type { Tier } from './tier.ts';
import type { Geometry } from './tier-index.ts';
import type { SlottedBlock, StoreRequest } from './tier-writer.ts';

/** Shares a store's blocks among the open disk tiers. */
export function spreadOverDisks(
  disks: readonly Tier[],
  { key, blocks, keepsTogether }: StoreRequest,
  geometry: Geometry,
): [Tier, readonly SlottedBlock[]][] {
  if (disks.length < 2) return disks.map((disk) => [disk, blocks]);
  const free = new Map(disks.map((disk) => [disk, disk.open?.evictor.freeBytes ?? 0]));
  const homes = new Set(disks.filter((disk) => disk.open?.index.file(key)));
  if (keepsTogether && fitsOne(disks, key)) {
    const [home] = homes;
    return [[home ?? withRoom(key.size, homes, free) ?? toEvictFrom(disks, homes, key, 0), blocks]];
  }
  const shares = Map.groupBy(blocks, ({ index }) => {
    const length = geometry.blockLength(key.size, index);
    const disk = withRoom(length, homes, free) ?? toEvictFrom(disks, homes, key, index);
    free.set(disk, (free.get(disk) ?? 0) - length);
    homes.add(disk);
    return disk;
  });
  return [...shares];
}

/** Keeps a version in one directory where it can, since passthrough needs one whole file. */
function withRoom(length: number, homes: ReadonlySet<Tier>, free: ReadonlyMap<Tier, number>): Tier | undefined {
  const emptiestFirst = [...free].sort(([, a], [, b]) => b - a).map(([disk]) => disk);
  return [...homes, ...emptiestFirst].find((disk) => (free.get(disk) ?? 0) >= length);
}

function toEvictFrom(disks: readonly Tier[], [home]: ReadonlySet<Tier>, key: CacheKey, index: number): Tier {
  const fits = fitsOne(disks, key);
  return (fits ? home : undefined) ?? (disks[(crc32(key.id) + (fits ? 0 : index)) % disks.length] as Tier);
}

function fitsOne(disks: readonly Tier[], { size }: CacheKey): boolean {
  return size <= (disks[0]?.capacity ?? 0);
}
