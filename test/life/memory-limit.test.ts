import t from 'tap';
import { MiB } from '../../agent/units.ts';
import { planMount } from '../../demo/local-mount.ts';
import { EFC_CLI, MOUNT_HELPER, scratchOf, startBucket } from '../support/index.ts';
import { inPrivateMounts } from '../support/private-mounts.ts';

const bucket = await startBucket(t);

// The limit is a file on a stand-in for /sys/fs/cgroup, so the machine's own groups stay as they are.
const SCRIPT = `
  limit=$1 update=$2 helper=$3 cli=$4 dir=$6
  shift 4
  mount -t tmpfs tmpfs /sys/fs/cgroup
  file=$(sed -n 's|^[0-9]*:memory:\\(.*\\)|memory\\1/memory.limit_in_bytes|p' /proc/self/cgroup)
  file=/sys/fs/cgroup/\${file:-$(sed -n 's/^0:://p' /proc/self/cgroup)/memory.max}
  mkdir -p "$(dirname "$file")"
  echo $limit > "$file"
  "$helper" "$@"
  trap 'umount "$dir"' EXIT
  [ -z "$update" ] || "$cli" update "$dir" -o "$update" >&2
  "$cli" status --json "$dir"`;

async function underLimit(t, limit, options, update = '') {
  const { args } = await planMount(scratchOf(t), bucket, options);
  const { stdout, stderr } = await inPrivateMounts(SCRIPT, [String(limit), update, MOUNT_HELPER, EFC_CLI, ...args]);
  const { tiers, memory_problem } = JSON.parse(stdout);
  return { tierMiB: tiers[0].capacity_bytes / MiB, problem: memory_problem, stderr };
}

t.jobs = 3;

t.test('options that fit are left alone', async (t) => {
  for (const limit of ['max', 768 * MiB]) {
    const outcome = await underLimit(t, limit, { g_tier_DadiMemCacheCapacityMB: 256 });
    t.strictSame(outcome, { tierMiB: 256, problem: undefined, stderr: '' });
  }
});

t.test('the buffers give way first, and then the memory tier', async (t) => {
  const { tierMiB, problem, stderr } = await underLimit(t, 512 * MiB, { g_tier_DadiMemCacheCapacityMB: 256 });
  t.equal(tierMiB, 192);
  t.match(problem, /limit is 512 MiB, so read-ahead gets 64 MiB and the memory tier 192\. .* 768 MiB/);
  t.equal(stderr, `mount.alinas: warning: ${problem}\n`);
});

t.test('a tier that is added later takes its room from the buffers', async (t) => {
  const outcome = await underLimit(t, 512 * MiB, {}, 'g_tier_DadiMemCacheCapacityMB=128');
  t.match(outcome, { tierMiB: 128, problem: /read-ahead gets 64 MiB/ });
});

t.test('a limit that leaves no room still mounts', async (t) => {
  const outcome = await underLimit(t, 300 * MiB, { g_tier_DadiMemCacheCapacityMB: 256 });
  t.match(outcome, { tierMiB: 1, problem: /may still be killed/ });
});
