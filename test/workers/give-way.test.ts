import { readFileSync } from 'node:fs';
import { getPriority, release, setPriority } from 'node:os';
import t from 'tap';
import { givingWay } from '../../agent/workers/give-way.ts';

const sliceNs = () => Number(readFileSync('/proc/thread-self/sched', 'latin1').match(/se\.slice\s*:\s*(\d+)/)?.[1]);

t.test('the work runs at the priority that the thread had', async (t) => {
  setPriority(getPriority() + 1);
  const before = getPriority();
  t.equal(givingWay(getPriority), before);
  t.equal(getPriority(), before);
});

const hasSlices = release().localeCompare('6.12', 'en', { numeric: true }) >= 0;

t.test('the slice is long during the work only', { skip: !hasSlices && 'it needs Linux 6.12' }, async (t) => {
  const before = sliceNs();
  t.ok(givingWay(sliceNs) > before);
  t.equal(sliceNs(), before);
  t.throws(() => givingWay(() => JSON.parse('')), SyntaxError);
  t.equal(sliceNs(), before, 'also if the work fails');
});
