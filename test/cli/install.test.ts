import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import t from 'tap';
import { SYSTEMD_UNITS } from '../../cli/system-links.ts';
import { readManifest } from '../../cli/this-package.ts';
import { checkSymbolVersions } from '../../packaging/symbol-versions.ts';
import { efcCli, PACKAGE_ROOT, run, tempDir } from '../support/index.ts';

function linksUnder(root) {
  return readdirSync(root, { recursive: true, withFileTypes: true }).filter((entry) => entry.isSymbolicLink());
}

function plant(path, make) {
  mkdirSync(dirname(path), { recursive: true });
  make(path);
}

t.test('install links working commands, twice over, and uninstall removes them', async (t) => {
  const root = tempDir(t);
  t.equal((await efcCli(['install', '--root', root])).code, 0);
  for (const name of ['efc-cli', 'aliyun-alinas-efc-cli']) {
    const { stdout } = await run(`${root}/usr/local/bin/${name}`, ['--version'], { cwd: '/', env: { PATH: '' } });
    t.equal(stdout, `${readManifest().version}\n`);
  }
  t.match(await run(`${root}/sbin/mount.alinas`), { code: 1, stderr: /mount\.alinas/ });
  t.match(await run('python3', [`${root}/usr/local/bin/efc_runtime_ops.py`, 'rollback', root]), { code: 3 });

  const again = JSON.parse((await efcCli(['install', '--root', root, '--json'])).stdout);
  t.same(new Set(again.map((step) => step.action)), new Set(['kept']));
  t.equal((await efcCli(['uninstall', '--root', root])).code, 0);
  t.same(linksUnder(root), []);
});

t.test("other software's files are neither replaced nor removed", async (t) => {
  const kinds = {
    file: (path) => writeFileSync(path, 'theirs'),
    link: (path) => symlinkSync('/bin/true', path),
    'link into a tree like ours': (path) => {
      plant(`${path}.d/bin/mount.alinas`, (file) => writeFileSync(file, 'theirs'));
      symlinkSync(`${path}.d/bin/mount.alinas`, path);
    },
  };
  for (const [kind, make] of Object.entries(kinds)) {
    const root = tempDir(t);
    const helper = `${root}/sbin/mount.alinas`;
    plant(helper, make);
    const before = readFileSync(helper);
    t.match(await efcCli(['install', '--root', root]), { code: 1, stderr: `other software owns ${helper}` }, kind);
    t.notOk(existsSync(`${root}/usr`));
    t.equal((await efcCli(['uninstall', '--root', root])).code, 0);
    t.ok(readFileSync(helper).equals(before));
  }
});

t.test("a link left by a deleted copy is replaced, and the system package's is not", async (t) => {
  const root = tempDir(t);
  const helper = `${root}/sbin/mount.alinas`;
  plant(helper, (path) => symlinkSync(`${root}/deleted/bin/mount.alinas`, path));
  t.equal((await efcCli(['install', '--root', root])).code, 0);
  t.ok(existsSync(helper));
  rmSync(helper);
  symlinkSync('/usr/lib/efc-agent/current/bin/mount.alinas', helper);
  t.match(await efcCli(['uninstall', '--root', root]), { code: 1, stderr: /apt or dnf/ });
});

t.test('systemd-analyze accepts the units, and would not without the commands', async (t) => {
  const root = tempDir(t);
  cpSync('/lib/systemd/system', `${root}/usr/lib/systemd/system`, { recursive: true, verbatimSymlinks: true });
  cpSync(`${PACKAGE_ROOT}/systemd`, `${root}/etc/systemd/system`, { recursive: true });
  const instances = SYSTEMD_UNITS.map((unit) => unit.replace('@', '@data'));
  const verify = () => run('systemd-analyze', ['verify', `--root=${root}`, '--man=no', ...instances]);
  t.match(await verify(), { code: 1, stderr: /mount\.alinas is not executable/ });
  for (const command of ['usr/sbin/mount.alinas', 'usr/bin/efc-cli']) {
    plant(`${root}/${command}`, (path) => cpSync('/bin/true', path));
  }
  t.same(await verify(), { code: 0, stdout: '', stderr: '' });
});

t.test('the package build refuses a binary that needs a newer glibc than 2.32', async (t) => {
  t.match(
    checkSymbolVersions(`${PACKAGE_ROOT}/node_modules/node-linux-${process.arch}/bin/node`).join(),
    /GLIBC_2\.\d+/,
  );
  const binary = `${tempDir(t)}/true`;
  writeFileSync(binary, readFileSync('/bin/true', 'latin1').replace(/GLIBC_2\.\d\d/g, 'GLIBC_2.33'), 'latin1');
  t.throws(() => checkSymbolVersions(binary), /needs GLIBC_2\.33/);
});
