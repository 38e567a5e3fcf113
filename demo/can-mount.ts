import { closeSync, openSync, readFileSync } from 'node:fs';
import { EfcError, hasCode } from '../agent/errors.ts';
import { run } from './run.ts';

const IN_A_CONTAINER =
  'start the container with --device /dev/fuse --cap-add SYS_ADMIN --security-opt apparmor=unconfined';
const CAP_SYS_ADMIN = 1n << 21n;

async function findProblem(): Promise<string | undefined> {
  try {
    closeSync(openSync('/dev/fuse', 'r+'));
  } catch (error) {
    return hasCode(error, 'EACCES')
      ? "This user may not open /dev/fuse. Run as root, or run 'sudo chmod 666 /dev/fuse'."
      : `/dev/fuse is not available. Run 'sudo modprobe fuse', or ${IN_A_CONTAINER}.`;
  }
  if (process.getuid?.() !== 0) {
    if ((await run('fusermount3', ['--version'])).code === 0) return undefined;
    return 'An ordinary user mounts through fusermount3, which is missing. Install the fuse3 package, or run as root.';
  }
  const [, capabilities = '0'] = /CapEff:\s*(\w+)/.exec(readFileSync('/proc/self/status', 'utf8')) ?? [];
  if (BigInt(`0x${capabilities}`) & CAP_SYS_ADMIN) return undefined;
  return `Mounting needs CAP_SYS_ADMIN, which this process lacks. Run on the host, or ${IN_A_CONTAINER}.`;
}

/** Fails with what to do unless this process can make FUSE mounts. */
export async function checkCanMount(): Promise<void> {
  const problem = await findProblem();
  if (problem) throw new EfcError('BAD_INPUT', problem);
}
