import { renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { MappedFile } from '../fuse/mapped-file.ts';
import { KiB } from '../units.ts';
import { Node } from './node.ts';

const FORMAT_VERSION = 1;
const HEADER_SIZE = 8;

/** Room for 2,000 nodes. The file also takes memory from its tmpfs in steps of this size. */
const STEP = 256 * KiB;

/** A record's fields, as indexes of 4-byte words and of 8-byte doubles from its start. The key and ETag follow. */
const Word = { LENGTH: 0, OPENS: 1, BACKING_ID: 2, RETIRED: 3, KEY_BYTES: 4, ETAG_BYTES: 5 } as const;
const Double = { ID: 3, LOOKUPS: 4, SIZE: 5, MODIFIED_MS: 6, BACKING_PRINT: 7 } as const;
const TEXT_AT = 64;

/**
 * The node table, kept for the next serving process. Records are appended and then updated in place, with no system
 * call. One with no lookups is dead. When the file is full or mostly dead, the live records move to a new one.
 */
export class NodeJournal {
  /** When the mount was first served. */
  readonly createdSeconds: number;
  readonly #path: string;
  readonly #live: () => Iterable<Node>;
  #file: MappedFile;
  #end = HEADER_SIZE;
  #reserved = STEP;
  #liveBytes = 0;

  /** `live` gives every node that was loaded or added and not yet removed, oldest first. */
  constructor(stateDir: string, live: () => Iterable<Node>) {
    this.#path = join(stateDir, 'nodes');
    this.#live = live;
    this.#file = new MappedFile(this.#path, STEP);
    this.#file.reserve(0, STEP);
    const { words } = this.#file;
    const version = words[0];
    if (version !== 0 && version !== FORMAT_VERSION) {
      this.#file.close();
      throw new Error(`This release cannot take over a mount with node format ${version}. Unmount and mount again.`);
    }
    words[0] = FORMAT_VERSION;
    this.createdSeconds = words[1] || Math.floor(Date.now() / 1000);
    words[1] = this.createdSeconds;
  }

  /** Call once, before any change. */
  *load(): Generator<Node> {
    for (let length = this.#lengthAt(this.#end); length > 0; length = this.#lengthAt(this.#end)) {
      const node = this.#read(this.#end);
      this.#end += length;
      if (node === undefined) continue;
      this.#liveBytes += length;
      yield node;
    }
    this.#reserved = Math.ceil(this.#end / STEP) * STEP;
  }

  add(node: Node): void {
    const keyBytes = Buffer.byteLength(node.key);
    const etagBytes = Buffer.byteLength(node.etag);
    const length = (TEXT_AT + keyBytes + etagBytes + 7) & ~7;
    this.#makeRoom(length + 8);
    const { bytes, words, doubles } = this.#file;
    const at = this.#end;
    node.recordAt = at;
    words[at / 4 + Word.KEY_BYTES] = keyBytes;
    words[at / 4 + Word.ETAG_BYTES] = etagBytes;
    doubles[at / 8 + Double.ID] = node.id;
    doubles[at / 8 + Double.SIZE] = node.size;
    bytes.write(node.key, at + TEXT_AT);
    bytes.write(node.etag, at + TEXT_AT + keyBytes);
    this.update(node);
    // A killed process may have left half a longer record here. The length goes last and makes this one count.
    words[(at + length) / 4] = 0;
    words[at / 4 + Word.LENGTH] = length;
    this.#end += length;
    this.#liveBytes += length;
  }

  update(node: Node): void {
    const { words, doubles } = this.#file;
    const at = node.recordAt;
    doubles[at / 8 + Double.LOOKUPS] = node.lookups;
    doubles[at / 8 + Double.MODIFIED_MS] = node.modifiedMs;
    doubles[at / 8 + Double.BACKING_PRINT] = node.backingPrint;
    words[at / 4 + Word.BACKING_ID] = node.backingId;
    words[at / 4 + Word.OPENS] = node.opens;
    words[at / 4 + Word.RETIRED] = Number(node.isRetired);
  }

  remove(node: Node): void {
    this.#file.doubles[node.recordAt / 8 + Double.LOOKUPS] = 0;
    this.#liveBytes -= this.#lengthAt(node.recordAt);
    if (this.#end > STEP && this.#liveBytes < this.#end / 8) this.#rewrite();
  }

  close(): void {
    this.#file.close();
  }

  #lengthAt(at: number): number {
    return this.#file.words[at / 4 + Word.LENGTH] ?? 0;
  }

  #read(at: number): Node | undefined {
    const { bytes, words, doubles } = this.#file;
    const word = (index: number): number => words[at / 4 + index] ?? 0;
    const double = (index: number): number => doubles[at / 8 + index] ?? 0;
    if (double(Double.LOOKUPS) === 0) return undefined;
    const etagAt = at + TEXT_AT + word(Word.KEY_BYTES);
    const key = bytes.toString('utf8', at + TEXT_AT, etagAt);
    const etag = bytes.toString('utf8', etagAt, etagAt + word(Word.ETAG_BYTES));
    const node = new Node(double(Double.ID), key, etag, double(Double.SIZE), double(Double.MODIFIED_MS));
    node.lookups = double(Double.LOOKUPS);
    node.opens = word(Word.OPENS);
    node.backingId = word(Word.BACKING_ID);
    node.backingPrint = double(Double.BACKING_PRINT);
    node.isRetired = word(Word.RETIRED) === 1;
    node.recordAt = at;
    return node;
  }

  #makeRoom(length: number): void {
    if (this.#end + length > this.#file.bytes.length) this.#rewrite();
    if (this.#end + length <= this.#reserved) return;
    this.#file.reserve(this.#reserved, STEP);
    this.#reserved += STEP;
  }

  /** The rename makes it all or nothing. The new file has room for as much again, so the cost per node is constant. */
  #rewrite(): void {
    const reserved = Math.ceil((HEADER_SIZE + this.#liveBytes + 8) / STEP) * STEP;
    const draft = `${this.#path}.new`;
    rmSync(draft, { force: true });
    const file = new MappedFile(draft, 2 * reserved);
    try {
      file.reserve(0, reserved);
    } catch (error) {
      file.close();
      throw error;
    }
    let end = this.#file.bytes.copy(file.bytes, 0, 0, HEADER_SIZE);
    for (const node of this.#live()) {
      const from = node.recordAt;
      node.recordAt = end;
      end += this.#file.bytes.copy(file.bytes, end, from, from + this.#lengthAt(from));
    }
    renameSync(draft, this.#path);
    this.#file.close();
    this.#file = file;
    this.#end = end;
    this.#reserved = reserved;
  }
}
