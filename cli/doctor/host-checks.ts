import { closeSync, existsSync, openSync, readFileSync, realpathSync } from 'node:fs';
import { release } from 'node:os';
import { hasCode, messageOf } from '../../agent/errors.ts';
import { usesIsal } from '../../agent/workers/crc32.ts';
import { type Finding, fail, ok, warn } from './finding.ts';

const CAP_SYS_ADMIN = 21n;
/** The release that brought FUSE passthrough. */
const FAST_KERNEL = '6.9';
const HELPER = '/sbin/mount.alinas';
/** What ISA-L's widest routine is built on. The first processors with AVX-512 lack the second. */
const WIDE_CRC_FLAGS = ['avx512f', 'vpclmulqdq'];

function checkDevice(): Finding {
  try {
    closeSync(openSync('/dev/fuse', 'r+'));
    return ok('FUSE device', '/dev/fuse opens');
  } catch (error) {
    const cure = hasCode(error, 'EACCES')
      ? "Run as root, or 'chmod 666 /dev/fuse'."
      : "Run 'modprobe fuse'. Start a container with --device /dev/fuse.";
    return fail('FUSE device', messageOf(error), cure);
  }
}

function checkRightToMount(): Finding {
  const check = 'Right to mount';
  const capabilities = /^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'utf8'))?.[1] ?? '0';
  if ((BigInt(`0x${capabilities}`) >> CAP_SYS_ADMIN) & 1n) return ok(check, 'this user has CAP_SYS_ADMIN');
  if (process.geteuid?.() === 0) {
    return fail(check, 'root lacks CAP_SYS_ADMIN', 'Start the container with --cap-add SYS_ADMIN.');
  }
  return ['/usr/bin', '/bin', '/usr/local/bin'].some((dir) => existsSync(`${dir}/fusermount3`))
    ? warn(check, 'this user mounts through fusermount3, without passthrough', 'Mount as root for full speed.')
    : fail(check, 'this user is not root, and fusermount3 is missing', 'Mount as root, or install the fuse3 package.');
}

function checkHelper(): Finding {
  const check = 'Mount helper';
  if (!existsSync(HELPER)) return warn(check, `'mount -t alinas' finds no ${HELPER}`, "Run 'sudo efc-cli install'.");
  const target = realpathSync(HELPER);
  return target.endsWith('/bin/mount.alinas')
    ? ok(check, target)
    : warn(check, `${HELPER} belongs to other software`, "Remove that, then run 'sudo efc-cli install'.");
}

export function checkKernel(kernel: string): Finding {
  if (kernel.localeCompare(FAST_KERNEL, 'en', { numeric: true }) >= 0) {
    return ok('Kernel', `Linux ${kernel} is new enough for passthrough`);
  }
  return warn(
    'Kernel',
    `Linux ${kernel} has no passthrough, so every read goes through the agent or the page cache`,
    `Use Linux ${FAST_KERNEL} or later for the fastest cached reads.`,
  );
}

function checkChecksums(): Finding {
  const check = 'Checksums';
  if (usesIsal) return ok(check, 'ISA-L is installed');
  const flags = /^flags\s*:(.*)/m.exec(readFileSync('/proc/cpuinfo', 'utf8'))?.[1]?.split(' ') ?? [];
  if (!WIDE_CRC_FLAGS.every((flag) => flags.includes(flag))) return ok(check, 'the bundled routine is used');
  return warn(
    check,
    'libisal.so.2 does not load, so checksums take more CPU time than this processor needs',
    "Install ISA-L ('libisal2' on Debian or Ubuntu), then run 'efc-cli restart DIR' for each mount.",
  );
}

export function checkHost(): Finding[] {
  return [checkDevice(), checkRightToMount(), checkHelper(), checkKernel(release()), checkChecksums()];
}
