/** Numbers from the kernel's `linux/fuse.h`. Every message is little-endian on the supported CPUs. */

export const Opcode = {
  LOOKUP: 1,
  FORGET: 2,
  GETATTR: 3,
  OPEN: 14,
  READ: 15,
  STATFS: 17,
  RELEASE: 18,
  INIT: 26,
  OPENDIR: 27,
  READDIR: 28,
  RELEASEDIR: 29,
  INTERRUPT: 36,
  DESTROY: 38,
  BATCH_FORGET: 42,
  READDIRPLUS: 44,
} as const;

const CHANGES = {
  SETATTR: 4,
  SYMLINK: 6,
  MKNOD: 8,
  MKDIR: 9,
  UNLINK: 10,
  RMDIR: 11,
  RENAME: 12,
  LINK: 13,
  WRITE: 16,
  SETXATTR: 21,
  REMOVEXATTR: 24,
  CREATE: 35,
  FALLOCATE: 43,
  RENAME2: 45,
  TMPFILE: 51,
};
export const CHANGING_OPCODES: ReadonlySet<number> = new Set(Object.values(CHANGES));

export const OpenFlag = { KEEP_CACHE: 1 << 1, NOFLUSH: 1 << 5, PASSTHROUGH: 1 << 7 } as const;

export const ROOT_NODE_ID = 1;
export const IN_HEADER_SIZE = 40;
export const OUT_HEADER_SIZE = 16;

/** The longest name that every kernel takes in a listing. */
export const MAX_NAME_BYTES = 1024;

const TWO_TO_32 = 2 ** 32;

/** Exact below 2^53, which covers node ids, handles and file sizes, and spares a BigInt for each field. */
export function readU64(bytes: Buffer, at: number): number {
  return bytes.readUInt32LE(at) + bytes.readUInt32LE(at + 4) * TWO_TO_32;
}

export function writeU64(bytes: Buffer, at: number, value: number): void {
  bytes.writeUInt32LE(value >>> 0, at);
  bytes.writeUInt32LE(Math.floor(value / TWO_TO_32), at + 4);
}
