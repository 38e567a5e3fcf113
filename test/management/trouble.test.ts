import { readFile, writeFile } from 'node:fs/promises';
import t from 'tap';
import { findMount } from '../../agent/supervisor/client.ts';
import { readAheadFile } from '../../agent/supervisor/kernel-mount.ts';
import { MiB } from '../../agent/units.ts';
import { onDisk } from '../cache/disks.ts';
import { outcome } from '../namespace/support.ts';
import { efcCli, eventually, mount, runOrThrow, startBucket, tempDir } from '../support/index.ts';
import { bytesUnder, warm } from '../warmup/support.ts';
import { metricsOf } from './request.ts';

const bucket = await startBucket(t);

t.test('reads that the bucket refuses show in the metrics, in status and in doctor', async (t) => {
  await bucket.put('denied', 'x');
  const node = await mount(t, bucket, { g_metadata_CacheEnable: true });
  const series = [
    'efc_failed_operations_total{errno="EACCES"}',
    'efc_bucket_requests_total{operation="get",status="403"}',
  ];
  const counts = () => metricsOf(node).then((metrics) => series.map((name) => metrics[name]));
  t.strictSame(await counts(), [0, 0], 'both series are there before their first event');
  await bucket.fault({ operation: 'get', key: 'denied', status: 403, code: 'AccessDenied' });
  t.equal(await outcome(readFile(node.path('denied'))), 'EACCES');
  t.ok((await counts()).every((count) => count > 0));
  t.match((await efcCli(['status', node.dir])).stdout, /Last failure +EACCES at .*AccessDenied/);
  t.match((await efcCli(['doctor', node.dir])).stdout, /WARN +File operations +one got EACCES .*AccessDenied/);
});

t.test("doctor notices that the kernel's read-ahead is at its default", async (t) => {
  const node = await mount(t, bucket);
  const doctor = async () => (await efcCli(['doctor', node.dir])).stdout;
  t.notMatch(await doctor(), /Read-ahead/);
  await writeFile(readAheadFile((await findMount(node.dir)).device), '128');
  t.match(await doctor(), /WARN +Read-ahead .*128 KiB/);
});

t.test('a broken credential file shows in the metrics', async (t) => {
  const node = await mount(t, bucket);
  t.equal((await metricsOf(node)).efc_credentials_healthy, 1);
  await writeFile(node.options.passwd_file, 'no colon');
  await t.resolves(eventually(async () => (await metricsOf(node)).efc_credentials_healthy === 0));
});

t.test('a tier on a small file system counts for its room, and is not called set aside', async (t) => {
  const dir = tempDir(t);
  await runOrThrow('mount', ['-t', 'tmpfs', '-o', 'size=16m', 'tmpfs', dir]);
  const node = await mount(t, bucket, onDisk(dir, { g_tier_DadiDiskCacheCapacityMB: 100 }));
  await bucket.put('large', { size: 24 * MiB, seed: 1 });
  t.match(await warm(node, 'large'), { Status: 'failed', ErrorMessage: /larger than the cache.*doctor/ });
  t.equal(await bytesUnder(bucket, 'large'), 0, 'a warm-up is refused before it fetches');

  const tier = async () => (await node.get('/v1/status')).tiers[0];
  await readFile(node.path('large'));
  await writeFile(`${dir}/other`, Buffer.alloc(16 * MiB)).catch(() => {});
  await eventually(async () => /full/.test((await tier()).problem));
  const [metrics, labels] = [await metricsOf(node), `{tier="disk",path="${(await tier()).path}"}`];
  t.equal(metrics[`efc_cache_healthy${labels}`], 1);
  t.ok(metrics[`efc_cache_room_bytes${labels}`] < 16 * MiB);
  t.match((await efcCli(['doctor', node.dir])).stdout, /WARN +Disk tier .* has room for/);
});
