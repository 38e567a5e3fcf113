import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import t from 'tap';
import { printable } from '../../agent/printable.ts';
import { checkKernel } from '../../cli/doctor/host-checks.ts';
import { formatBytes, formatDuration, formatShare } from '../../cli/format.ts';
import { createProgram } from '../../cli/program.ts';
import { efcCli, PACKAGE_ROOT, run } from '../support/index.ts';

t.test('help has examples and exit codes, and the manual covers every command and flag', async (t) => {
  t.match(await efcCli(['--help']), { code: 0, stdout: /Examples:.*-r warmup\/load.*Exit codes:/s });
  t.match(await efcCli(['warmup', '--help']), { code: 0, stdout: /Examples:\n {2}efc-cli warmup/ });
  t.match(await efcCli([]), { code: 2, stderr: /^Usage:/ });
  const manual = readFileSync(`${PACKAGE_ROOT}/docs/cli.md`, 'utf8');
  const program = createProgram();
  const flags = [program, ...program.commands].flatMap(({ options }) => options.map((flag) => flag.long));
  const words = [...program.commands.map((command) => `efc-cli ${command.name()}`), ...flags];
  t.same(
    words.filter((word) => !manual.includes(word)),
    [],
  );
});

t.test('a wrong command line exits 2 with one line that names the cure', async (t) => {
  const cases: [string[], RegExp][] = [
    [['staus'], /Did you mean 'status'/],
    [['warmup'], /missing required argument 'paths'/],
    [['warmup', '--patern', 'x', '/mnt'], /Did you mean --pattern/],
    [['update', '/mnt'], /required option '-o/],
    [['restart'], /name the mount point/],
    [['-r', 'tier'], /needs -m/],
    [['-m', '/mnt'], /give a command or -r/],
    [['-m', '/mnt', '-r', 'warmup'], /Allowed choices are warmup\/load/],
    [['-m', '/mnt', '-r', 'action'], /needs -k clear_readdir_cache/],
    [['-m', '/mnt', '-r', 'warmup/load', 'models'], /Each value needs its flag/],
    [['-m', '/mnt', '-r', 'warmup/cancel', '--pattern', 'x'], /takes no --pattern/],
    [['-r', 'tier', 'status'], /--request cannot come before 'status'/],
    [['evict', ''], /path is empty/],
    [['--\x1b[2J\n'], /--\\u001b\[2J\\u000a/],
  ];
  for (const [args, message] of cases) {
    const { code, stdout, stderr } = await efcCli(args);
    t.same([code, stdout, stderr.split('\n').length], [2, '', 2], printable(args.join(' ')));
    t.match(stderr, message);
  }
});

t.test('efc_runtime_ops.py runs nothing but update and rollback', async (t) => {
  t.match(await run('python3', [`${PACKAGE_ROOT}/efc_runtime_ops.py`, 'uninstall']), { code: 2, stderr: /^usage/ });
});

t.test('printable text holds no control, and changes no JSON string', async (t) => {
  const holds = (text) =>
    !/[\p{Cc}\u202e]/u.test(printable(text)) && JSON.parse(printable(JSON.stringify(text))) === text;
  const unit = fc.oneof(fc.integer({ min: 0, max: 0xff }), fc.constantFrom(0x202e, 0x6a21)).map(String.fromCharCode);
  t.notOk(fc.check(fc.property(fc.string({ unit }), holds), { seed: 1 }).failed);
  t.equal(printable('模型 a\\b'), '模型 a\\b');
});

t.test('figures round without overflowing their unit', async (t) => {
  t.same([0, 1023, 1024, 2 ** 20 - 1].map(formatBytes), ['0 B', '1023 B', '1.0 KiB', '1.0 MiB']);
  t.same([0.25, 59.6, 3600, 90_000].map(formatDuration), ['0.3 s', '1 min 0 s', '1 h 0 min', '1 d 1 h']);
  t.same([formatShare(999, 1000), formatShare(0, 0)], ['99%', '100%']);
});

t.test('doctor knows which kernels have the fast paths', async (t) => {
  const kernels = ['5.10.134-16.al8.x86_64', '6.8.0-45-generic', '6.9.0', '6.18.2', '7.0'];
  t.same(
    kernels.map((kernel) => checkKernel(kernel).level),
    ['warn', 'warn', 'ok', 'ok', 'ok'],
  );
});
