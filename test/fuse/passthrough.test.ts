import { mkdir, open, readdir, stat, writeFile } from 'node:fs/promises';
import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { status, untilPassthrough } from '../namespace/support.ts';
import {
  efcCli,
  eventually,
  fileMatchesSeed,
  killServer,
  mount,
  runOrThrow,
  startBucket,
  tempDir,
} from '../support/index.ts';

t.jobs = 2;

const content = { size: 10 * MiB, seed: 1 };
const bucket = await startBucket(t);
await bucket.putAll({ first: content, second: { ...content, seed: 2 } });

t.test('a cache file is handed over only while it is sound, and let go at the last close', async (t) => {
  const m = await mount(t, bucket, { g_tier_DadiDiskCacheCapacityMB: 16 });
  const { passthrough, passthrough_problem } = (await status(m)).fast_paths;
  if (!passthrough) {
    t.match(passthrough_problem, /Linux 6\.9|CAP_SYS_ADMIN/);
    return;
  }

  await untilPassthrough(m, 'first');
  {
    await using _held = await open(m.path('first'));
    await killServer(m);
    t.ok(await fileMatchesSeed(m.path('first'), content));
  }
  t.ok(await untilPassthrough(m, 'second'), 'a file that was open across a crash makes room once it is closed');

  await using _held = await open(m.path('second'));
  const cacheDir = String(m.options.g_tier_DadiDiskCachePath);
  const paths = (await readdir(cacheDir, { recursive: true })).map((name) => cacheDir + name);
  const sizes = await Promise.all(paths.map(async (path) => (await stat(path)).size));
  const cacheFiles = paths.filter((_, index) => sizes[index] === content.size);
  t.ok(cacheFiles.length > 0);
  for (const path of cacheFiles) await writeFile(path, 'damage', { flag: 'r+' });
  t.ok(await fileMatchesSeed(m.path('second'), { ...content, seed: 2 }), 'a new open does not share the damaged file');
});

t.test('cache files that the kernel refuses are read through the agent', async (t) => {
  const dir = tempDir(t);
  await runOrThrow('mount', ['-t', 'tmpfs', 'layers', dir]);
  for (const name of ['lower', 'upper', 'work', 'merged']) await mkdir(`${dir}/${name}`);
  const layers = `lowerdir=${dir}/lower,upperdir=${dir}/upper,workdir=${dir}/work`;
  await runOrThrow('mount', ['-t', 'overlay', '-o', layers, 'overlay', `${dir}/merged`]);
  const m = await mount(t, bucket, { g_tier_DadiDiskCacheCapacityMB: 16, g_tier_DadiDiskCachePath: `${dir}/merged/` });
  const problem = await eventually(async () => {
    t.ok(await fileMatchesSeed(m.path('first'), content));
    return (await status(m)).fast_paths.passthrough_problem;
  });
  t.match(problem, /overlay|Linux 6\.9/);
  t.equal((await status(m)).reads.passthrough.count, 0);
  t.match((await efcCli(['doctor', m.dir])).stdout, /warn +Passthrough/i);
  await m.stop();
});
