import { libc } from '../libc.ts';

/** The C library has no wrappers for these before 2.41. */
const syscall = libc.func('long syscall(long number, long thread, void *attributes, long sizeOrFlags, long flags)');
const yieldCpu = libc.func('int sched_yield()');
const CALLS: Partial<Record<NodeJS.Architecture, { get: number; set: number }>> = {
  x64: { get: 315, set: 314 },
  arm64: { get: 275, set: 274 },
};

/** Of the first `struct sched_attr`. */
const ATTRIBUTES_SIZE = 48;
const SLICE_AT = 24;
/** The kernel's own slice is at most 3 ms. */
const LONG_SLICE_NS = 20_000_000n;

/**
 * Does `work` with a long time slice. From Linux 6.12, a reader that wakes on this CPU then less often has to wait
 * milliseconds for it. Unlike a lower priority, it leaves the thread its full share of a busy machine.
 */
export function givingWay<Result>(work: () => Result): Result {
  // Waking this thread may have pushed the main one off its CPU.
  yieldCpu();
  const calls = CALLS[process.arch];
  const attributes = Buffer.alloc(ATTRIBUTES_SIZE);
  if (!calls || syscall(calls.get, 0, attributes, ATTRIBUTES_SIZE, 0) !== 0) return work();
  const setSlice = (nanoseconds: bigint): void => {
    attributes.writeBigUInt64LE(nanoseconds, SLICE_AT);
    syscall(calls.set, 0, attributes, 0, 0);
  };
  const before = attributes.readBigUInt64LE(SLICE_AT);
  setSlice(LONG_SLICE_NS);
  try {
    return work();
  } finally {
    setSlice(before);
  }
}
