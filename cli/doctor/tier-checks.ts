import { statfs } from 'node:fs/promises';
import { messageOf } from '../../agent/errors.ts';
import { USES_ONLY_ROLE } from '../../agent/options/table.ts';
import type { StatusReply, TierSummary } from '../../management-api/replies.ts';
import { formatBytes, formatCount } from '../format.ts';
import { type Finding, fail, ok, warn } from './finding.ts';

async function checkTier(tier: TierSummary): Promise<Finding> {
  const { path, capacity_bytes: capacity, used_bytes: used, damaged_blocks: damaged } = tier;
  const check = tier.kind === 'disk' ? 'Disk tier' : 'Memory tier';
  const option = tier.kind === 'disk' ? 'g_tier_DadiDiskCacheCapacityMB' : 'g_tier_DadiMemCacheCapacityMB';
  const repair = `Make ${path} a writable directory with free space. The agent tries it again by itself.`;
  if (tier.problem !== undefined && tier.set_aside !== false)
    return fail(check, `${path} is set aside: ${tier.problem}`, repair);
  if (damaged > 0) {
    const detail = `${formatCount(damaged, 'damaged block')} found in ${path} and dropped`;
    return warn(check, detail, "Check the device's health, and that nothing else writes to that directory.");
  }
  try {
    const { bavail, bsize } = await statfs(path);
    const room = tier.room_bytes ?? used + bavail * bsize;
    if (room < capacity) {
      const detail = `${path} has room for ${formatBytes(room)} of its ${formatBytes(capacity)} capacity`;
      return warn(check, detail, `Make room there, or lower ${option} with 'efc-cli update'.`);
    }
  } catch (error) {
    return fail(check, messageOf(error), repair);
  }
  return ok(check, `${formatBytes(used)} of ${formatBytes(capacity)} used in ${path}`);
}

export async function checkTiers({ tiers, options }: StatusReply): Promise<Finding[]> {
  if (tiers.length > 0) return Promise.all(tiers.map(checkTier));
  if (options.g_tier_DadiRootClientType === USES_ONLY_ROLE || options.g_tier_EnableClusterCache === false) {
    return [ok('Tiers', 'none, as the options ask')];
  }
  const cure = "Add one: 'efc-cli update DIR -o g_tier_DadiMemCacheCapacityMB=4096'.";
  return [warn('Tiers', 'none, so this node keeps no file data', cure)];
}
