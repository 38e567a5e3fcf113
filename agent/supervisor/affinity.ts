import { lastSystemError, libc } from '../libc.ts';
import { badInput } from '../options/bad-input.ts';
import { expandCpuList, MAX_CPUS } from '../options/kinds.ts';

const getAffinity = libc.func('int sched_getaffinity(int pid, size_t size, void *mask)');
const setAffinity = libc.func('int sched_setaffinity(int pid, size_t size, void *mask)');

/** Runs `start` confined to `cpus`, so that a process which it starts has every thread there from its first moment. */
export function onCpus<Result>(cpus: string | undefined, start: () => Result): Result {
  if (cpus === undefined) return start();
  const before = Buffer.alloc(MAX_CPUS / 8);
  if (getAffinity(0, before.length, before) !== 0) throw lastSystemError('sched_getaffinity');
  const mask = Buffer.alloc(before.length);
  for (const cpu of expandCpuList(cpus) ?? []) mask[cpu >> 3] = mask.readUInt8(cpu >> 3) | (1 << (cpu & 7));
  if (setAffinity(0, mask.length, mask) !== 0) {
    throw badInput(`cpus=${cpus} names no CPU that this process may use. Choose from those that lscpu lists.`);
  }
  try {
    return start();
  } finally {
    setAffinity(0, before.length, before);
  }
}
