// The baseline for the FUSE path: fuse-native serving one file from memory. Arguments: NAME SIZE SEED MOUNT_POINT.
import { constants } from 'node:fs';
import { createRequire } from 'node:module';
import { seededBytes } from '../../demo/seeded-bytes.ts';

type Done = (code: number, result?: unknown) => void;

const Fuse = createRequire(import.meta.url)('fuse-native');
const [name, size, seed, mountPoint] = process.argv.slice(2);
const data = seededBytes(Number(seed), Number(size));
const now = new Date();
const common = { mtime: now, atime: now, ctime: now, nlink: 1, uid: 0, gid: 0 };
const attributes = new Map([
  ['/', { ...common, size: 0, mode: constants.S_IFDIR | 0o555 }],
  [`/${name}`, { ...common, size: data.length, mode: constants.S_IFREG | 0o444 }],
]);

new Fuse(mountPoint, {
  getattr: (path: string, done: Done): void => done(attributes.has(path) ? 0 : Fuse.ENOENT, attributes.get(path)),
  open: (_path: string, _flags: number, done: Done): void => done(0, 1),
  read: (_path: string, _fd: number, into: Buffer, length: number, offset: number, done: Done): void =>
    done(data.subarray(offset, offset + length).copy(into)),
}).mount((error?: Error) => {
  if (error) throw error;
});
