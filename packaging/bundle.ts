// The build's last step. Node takes about a millisecond to load a module and an agent has a thousand, so they are joined.
import { rm } from 'node:fs/promises';
import { build } from 'esbuild';
import { PACKAGE_ROOT } from '../cli/this-package.ts';

/** What a process, a thread or a job starts from. They find each other as neighbours, by these files' base names. */
const ENTRY_POINTS = [
  'cli/efc-cli',
  'cli/mount-alinas',
  'agent/supervisor/supervisor-main',
  'agent/supervisor/server-main',
  'agent/workers/worker-main',
  'agent/cache/read-pages',
  'agent/cache/create-files',
  'agent/origin/range/fetch-range',
  'agent/peers/lane/client-jobs',
  'agent/peers/lane/server-jobs',
  'demo/bucket/bucket-main',
];
/** They look for their native code beside their own files. */
const NATIVE_PACKAGES = ['koffi', 'level', '@node-rs/crc32'];
/** For the CommonJS libraries' imports of Node's own modules. */
const DEFINE_REQUIRE = 'const require = process.getBuiltinModule("node:module").createRequire(import.meta.url);';

const outdir = `${PACKAGE_ROOT}/dist/bundle`;
await rm(outdir, { recursive: true, force: true });
await build({
  absWorkingDir: PACKAGE_ROOT,
  entryPoints: ENTRY_POINTS.map((path) => `dist/${path}.js`),
  entryNames: '[name]',
  outdir,
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  external: NATIVE_PACKAGES,
  banner: { js: DEFINE_REQUIRE },
});
