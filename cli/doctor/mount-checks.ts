import { readFile } from 'node:fs/promises';
import { messageOf } from '../../agent/errors.ts';
import { USES_ONLY_ROLE } from '../../agent/options/table.ts';
import { READ_AHEAD_KB, readAheadFile } from '../../agent/supervisor/kernel-mount.ts';
import { USER_ID } from '../../agent/supervisor/runtime-dir.ts';
import type { BucketCheckReply, PeersCheckReply, StatusReply } from '../../management-api/replies.ts';
import { type AgentAddress, getFromAgent, throwIfFailed } from '../agent-api.ts';
import { fetchStatus } from '../commands/status.ts';
import { formatCount, formatDuration } from '../format.ts';
import { locate } from '../locate.ts';
import { readManifest } from '../this-package.ts';
import { type Finding, fail, ok, warn } from './finding.ts';
import { checkTiers } from './tier-checks.ts';

/** Tools that renew STS tokens do so well before this. */
const EXPIRY_WARNING_SECONDS = 600;
/** A screenful. `efc-cli status --json` has them all. */
const MAX_PEER_FINDINGS = 10;
const RECENT_FAILURE_SECONDS = 600;

function checkAgent({ version, uptime_seconds, log_file }: StatusReply): Finding {
  const installed = readManifest().version;
  if (version === installed) return ok('Agent', `up ${formatDuration(uptime_seconds)}, logging to ${log_file}`);
  return warn('Agent', `it runs version ${version}, and this command is ${installed}`, "Run 'efc-cli restart DIR'.");
}

function checkPassthrough({ fast_paths: fast, options }: StatusReply): Finding {
  if (fast.passthrough && fast.passthrough_problem !== undefined) {
    return warn('Passthrough', fast.passthrough_problem, 'Point g_tier_DadiDiskCachePath at a plain file system.');
  }
  if (fast.passthrough) return ok('Passthrough', 'the kernel reads fully cached files itself');
  if (options.passthrough === false)
    return ok('Passthrough', USER_ID === 0 ? 'off, as passthrough=no asks' : 'off, as only root may have it');
  const cure = 'Mount as root, on Linux 6.9 or later built with CONFIG_FUSE_PASSTHROUGH.';
  return warn('Passthrough', fast.passthrough_problem ?? 'off', cure);
}

/** The agent cannot raise it in a container whose /sys is read-only, or for an ordinary user. */
async function checkReadAhead(device: string): Promise<Finding[]> {
  const path = readAheadFile(device);
  const size = await readFile(path, 'utf8').then(Number, () => READ_AHEAD_KB);
  if (size >= READ_AHEAD_KB) return [];
  const detail = `the kernel's is ${size} KiB, which slows reads through the agent`;
  return [warn('Read-ahead', detail, `As the host's root, write ${READ_AHEAD_KB} to ${path}.`)];
}

function checkMemory({ memory_problem: problem }: StatusReply): Finding[] {
  return problem === undefined ? [] : [warn('Memory', problem, "After raising the limit, run 'efc-cli restart DIR'.")];
}

function checkCredentials({ credentials: { kind, expires_at, problem } }: StatusReply): Finding {
  const check = 'Credentials';
  const secondsLeft = expires_at === undefined ? undefined : (Date.parse(expires_at) - Date.now()) / 1000;
  const cure = 'Write valid credentials to the file. The agent re-reads it by itself.';
  if (secondsLeft !== undefined && secondsLeft <= 0) return fail(check, `the token expired at ${expires_at}`, cure);
  if (problem !== undefined) return warn(check, problem, cure);
  if (secondsLeft === undefined) return ok(check, kind);
  const detail = `the token expires in ${formatDuration(secondsLeft)}`;
  return secondsLeft < EXPIRY_WARNING_SECONDS ? warn(check, detail, cure) : ok(check, detail);
}

/** A listing shows nothing of reads, which a policy may deny. */
function checkOperations({ last_failure: failure, log_file }: StatusReply): Finding[] {
  const secondsAgo = failure ? (Date.now() - Date.parse(failure.at)) / 1000 : Number.POSITIVE_INFINITY;
  if (!failure || secondsAgo > RECENT_FAILURE_SECONDS) return [];
  const detail = `one got ${failure.errno} ${formatDuration(secondsAgo)} ago: ${failure.cause}`;
  return [warn('File operations', detail, `Remove that cause if it lasts. ${log_file} has the earlier ones.`)];
}

async function checkBucket(mount: AgentAddress, { bucket, prefix }: StatusReply): Promise<Finding> {
  try {
    const reply = await getFromAgent<BucketCheckReply>(mount, 'bucket/check');
    throwIfFailed(reply);
    if (reply.is_empty) {
      return warn('Bucket', `nothing is under ${bucket.name}/${prefix}`, 'If it should hold files, check SOURCE.');
    }
    return ok('Bucket', `${bucket.name} answered a listing in ${Math.round(1000 * reply.seconds)} ms`);
  } catch (error) {
    const cure = `Check that ${bucket.endpoint} can be reached, and that the credentials may list and read the bucket.`;
    return fail('Bucket', messageOf(error), cure);
  }
}

async function checkPeers(mount: AgentAddress, status: StatusReply): Promise<Finding[]> {
  if (status.cluster.admission === 'none') return [ok('Peers', 'none; this node works alone')];
  const { members, nodes } = await getFromAgent<PeersCheckReply>(mount, 'peers/check');
  // Dialling has just brought the peers' states up to date.
  const { peers, cluster } = await fetchStatus(mount);
  const findings = peers.flatMap(({ address, state, problem, rootlist_differs }): Finding[] => {
    const silence = nodes.find((node) => node.address === address)?.problem;
    const detail = `${address}: ${problem ?? silence ?? state}`;
    if (state === 'refused') {
      const cure =
        'Give both nodes the same endpoint, and the same peer_key_file or credentials that may read the bucket.';
      return [fail('Peer', detail, cure)];
    }
    if (state === 'down' || silence !== undefined) {
      return [fail('Peer', detail, 'Mount on that node and open its P2P port, or take it off the rootlist.')];
    }
    if (state === 'slow') return [warn('Peer', detail, "Check that node's link, CPUs and cache disks.")];
    return rootlist_differs ? [warn('Peer', `${address} has another rootlist`, 'Give every node the same file.')] : [];
  });
  if (cluster.rootlist_problem !== undefined) {
    findings.unshift(warn('Rootlist', cluster.rootlist_problem, 'Correct the file. The last good list is in use.'));
  }
  if (status.options.g_tier_DadiRootClientType !== USES_ONLY_ROLE && !peers.some(({ state }) => state === 'self')) {
    const detail = 'this node is not in it, so it owns nothing and cannot be restarted';
    findings.unshift(warn('Rootlist', detail, 'List it again, or warm the data and unmount it.'));
  }
  // Failures first, so that the limit cannot hide them.
  findings.sort((a, b) => Number(b.level === 'fail') - Number(a.level === 'fail'));
  if (findings.length > 0) return findings.slice(0, MAX_PEER_FINDINGS);
  return [ok('Peers', `${nodes.length} of ${formatCount(members, 'node')} asked, and all answered`)];
}

export async function checkMount(path: string): Promise<Finding[]> {
  try {
    const mount = await locate(path);
    const status = await fetchStatus(mount);
    const [bucket, peers, tiers] = await Promise.all([
      checkBucket(mount, status),
      checkPeers(mount, status),
      checkTiers(status),
    ]);
    const findings = [
      checkAgent(status),
      checkPassthrough(status),
      ...(await checkReadAhead(mount.device)),
      ...checkMemory(status),
      checkCredentials(status),
      bucket,
      ...checkOperations(status),
      ...peers,
      ...tiers,
    ];
    if (status.port_problem === undefined) return findings;
    const cure = "Free the port, or choose another with 'efc-cli update DIR -o g_server_Port=N'.";
    return [...findings, fail('Management port', status.port_problem, cure)];
  } catch (error) {
    return [
      fail('Agent', messageOf(error), 'If the mount is dead, mount it again. Otherwise give its path, as its owner.'),
    ];
  }
}
