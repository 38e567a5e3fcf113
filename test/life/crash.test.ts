// `npm run test:crash` sets CRASH_KILLS=100, and holds each restart to the promised two seconds.
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import t from 'tap';
import { eventually, fileMatchesSeed, isRunning, mount, runOrThrow, startBucket, tempDir } from '../support/index.ts';
import { putReadersFiles, SMALL, startReaders } from './support.ts';

const isLong = process.env.CRASH_KILLS !== undefined;
const kills = Number(process.env.CRASH_KILLS ?? 3);
const RESUME_LIMIT_MS = isLong ? 2000 : 20_000;
t.setTimeout(120_000 + kills * 10_000);

const bucket = await startBucket(t, { latencyMs: 5 });
const copy = await putReadersFiles(t, bucket);

for (const passthrough of ['yes', 'no']) {
  t.test(
    `${kills} kills under readers, with passthrough=${passthrough}`,
    { timeout: 60_000 + kills * 5000 },
    async (t) => {
      // The tiers hold the small file but not the big one, so kills also land on fetches, writes and evictions.
      const tiers = { g_tier_DadiMemCacheCapacityMB: 8, g_tier_DadiDiskCacheCapacityMB: 16 };
      const m = await mount(t, bucket, { ...tiers, passthrough });
      const bound = tempDir(t);
      await runOrThrow('mount', ['--bind', m.dir, bound]);
      t.ok(await fileMatchesSeed(m.path('small'), SMALL));
      const readers = await startReaders(t, bound, copy);

      const resumes: number[] = [];
      const pauses = fc.sample(fc.noBias(fc.integer({ min: 0, max: 500 })), { seed: 6, numRuns: kills });
      const killed = new Set<number>();
      for (const [index, pauseMs] of pauses.entries()) {
        await sleep(pauseMs);
        const pid = await eventually(() => m.pids().find((other, i) => i > 0 && !killed.has(other)));
        killed.add(pid);
        process.kill(pid, 'SIGKILL');
        const killedAt = performance.now();
        // Every fifth time the next kill comes without waiting, and so hits a server that is still starting.
        if (index % 5 === 0) continue;
        await eventually(() => !isRunning(pid));
        await readers.untilReading();
        resumes.push(Math.round(performance.now() - killedAt));
      }

      const reports = await readers.finish();
      const log = await readFile((await m.get('/v1/status')).log_file, 'utf8');
      t.same(log.match(/.*serving process (hung|exited|wrote).*/g), null, 'no server failed by itself');
      resumes.sort((a, b) => a - b);
      const slowest = resumes.at(-1) ?? Number.NaN;
      t.ok(
        slowest < RESUME_LIMIT_MS,
        `all four readers resumed after ${resumes[resumes.length >> 1]} ms (median), ${slowest} at most`,
      );
      t.comment(`${reports.reduce((sum, { checks }) => sum + checks, 0)} reads verified`);
    },
  );
}
