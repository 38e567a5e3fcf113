import { createCipheriv } from 'node:crypto';
import { MiB } from '../agent/units.ts';

/** A prime, so that runs never line up with pages, blocks or stripes. */
const RUN_SIZE = 1_000_003;
/** Leaves three million places for a run to start, so two runs are almost never alike. */
const NOISE_SIZE = 4 * MiB;
const noise = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16)).update(Buffer.alloc(NOISE_SIZE));

function mix(value: number): number {
  const a = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  const b = Math.imul(a ^ (a >>> 13), 0xc2b2ae35);
  return (b ^ (b >>> 16)) >>> 0;
}

/** The first bytes of a seeded range, as a view that nobody may change. Each run is a slice of one noise buffer. */
export function seededView(seed: number, offset: number, maxLength: number): Buffer {
  const within = offset % RUN_SIZE;
  const start = mix(mix(seed + 1) + Math.floor(offset / RUN_SIZE)) % (NOISE_SIZE - RUN_SIZE);
  return noise.subarray(start + within, start + Math.min(RUN_SIZE, within + maxLength));
}

/** `length` bytes of the endless stream that `seed` names, from `offset`. */
export function seededBytes(seed: number, length: number, offset = 0): Buffer {
  const bytes = Buffer.allocUnsafe(length);
  for (let done = 0; done < length; ) done += seededView(seed, offset + done, length - done).copy(bytes, done);
  return bytes;
}

export function matchesSeed(bytes: Uint8Array, seed: number, offset = 0): boolean {
  for (let done = 0; done < bytes.length; ) {
    const expected = seededView(seed, offset + done, bytes.length - done);
    if (!expected.equals(bytes.subarray(done, done + expected.length))) return false;
    done += expected.length;
  }
  return true;
}
