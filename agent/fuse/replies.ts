import { MAX_NAME_BYTES, OpenFlag, writeU64 } from './protocol.ts';
import type { Request } from './request.ts';

export interface Attributes {
  readonly inode: number;
  readonly size: number;
  readonly modifiedSeconds: number;
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  /** How long the kernel may keep them. */
  readonly validMs: number;
}

/** What a name leads to. */
export interface NodeEntry {
  readonly nodeId: number;
  readonly attributes: Attributes;
  /** How long the kernel may use the name without asking again. */
  readonly validMs: number;
}

export interface Usage {
  readonly usedBytes: number;
  readonly freeBytes: number;
  readonly files: number;
}

export const ENTRY_SIZE = 128;

/** As on a local file. Libraries size their buffers by it, so a larger one would inflate small random reads. */
const BLOCK_SIZE = 4096;

// Replies are written synchronously, so each kind needs only one buffer.
const entryOut = Buffer.alloc(ENTRY_SIZE);
const attributesOut = Buffer.alloc(104);
const openOut = Buffer.alloc(16);

function writeDuration(out: Buffer, secondsAt: number, nanosecondsAt: number, ms: number): void {
  writeU64(out, secondsAt, Math.floor(ms / 1000));
  out.writeUInt32LE(Math.floor(ms % 1000) * 1e6, nanosecondsAt);
}

function writeAttributes(out: Buffer, at: number, attributes: Attributes): void {
  writeU64(out, at, attributes.inode);
  writeU64(out, at + 8, attributes.size);
  writeU64(out, at + 16, Math.ceil(attributes.size / 512));
  for (let time = at + 24; time <= at + 40; time += 8) writeU64(out, time, attributes.modifiedSeconds);
  out.writeUInt32LE(attributes.mode, at + 60);
  // On a directory, one link tells `find` that the number of subdirectories is unknown.
  out.writeUInt32LE(1, at + 64);
  out.writeUInt32LE(attributes.uid, at + 68);
  out.writeUInt32LE(attributes.gid, at + 72);
  out.writeUInt32LE(BLOCK_SIZE, at + 80);
}

/** Fills a `fuse_entry_out` whose unused fields are already zero. */
export function writeEntry(out: Buffer, at: number, entry: NodeEntry): void {
  writeU64(out, at, entry.nodeId);
  writeDuration(out, at + 16, at + 32, entry.validMs);
  writeDuration(out, at + 24, at + 36, entry.attributes.validMs);
  writeAttributes(out, at + 40, entry.attributes);
}

export function replyEntry(request: Request, entry: NodeEntry): boolean {
  writeEntry(entryOut, 0, entry);
  return request.reply([entryOut]);
}

/** "No such name", which the kernel may keep for `validMs`. */
export function replyNoEntry(request: Request, validMs: number): void {
  writeDuration(entryOut.fill(0), 16, 32, validMs);
  request.reply([entryOut]);
}

export function replyAttributes(request: Request, attributes: Attributes): void {
  writeDuration(attributesOut, 0, 8, attributes.validMs);
  writeAttributes(attributesOut, 16, attributes);
  request.reply([attributesOut]);
}

function replyOpen(request: Request, handle: number, flags: number, backingId: number): boolean {
  writeU64(openOut, 0, handle);
  openOut.writeUInt32LE(flags, 8);
  openOut.writeUInt32LE(backingId, 12);
  return request.reply([openOut]);
}

/** With a `backingId` of 0, reads come to this process and the kernel keeps their pages from one open to the next. */
export function replyOpenFile(request: Request, backingId: number): boolean {
  const mode = backingId === 0 ? OpenFlag.KEEP_CACHE : OpenFlag.PASSTHROUGH;
  return replyOpen(request, 0, mode | OpenFlag.NOFLUSH, backingId);
}

export function replyOpenDirectory(request: Request, handle: number): boolean {
  return replyOpen(request, handle, 0, 0);
}

export function replyUsage(request: Request, { usedBytes, freeBytes, files }: Usage): void {
  const out = Buffer.alloc(80);
  const freeBlocks = Math.ceil(freeBytes / BLOCK_SIZE);
  writeU64(out, 0, Math.ceil(usedBytes / BLOCK_SIZE) + freeBlocks);
  writeU64(out, 8, freeBlocks);
  writeU64(out, 16, freeBlocks);
  writeU64(out, 24, files);
  out.writeUInt32LE(BLOCK_SIZE, 40);
  out.writeUInt32LE(MAX_NAME_BYTES, 44);
  out.writeUInt32LE(BLOCK_SIZE, 48);
  request.reply([out]);
}
