import { writeFile } from 'node:fs/promises';
import { pino } from 'pino';
import t from 'tap';
import { ServerProcess } from '../../agent/supervisor/server-process.ts';
import { tempDir } from '../support/index.ts';

const STDIN = 0;

/** A server that blocks its event loop for `busyMs` on `retune`. All of them share one CPU. */
async function startBusyServer(t, busyMs: number) {
  const serverEntry = `${tempDir(t)}/server.js`;
  await writeFile(
    serverEntry,
    `process.on('message', ({ id, method }) => {
      for (const end = Date.now() + ${busyMs}; method === 'retune' && Date.now() < end; );
      process.send({ type: 'reply', id });
    });`,
  );
  const surroundings = { log: pino({ enabled: false }), logFile: '', environment: {}, lockFd: STDIN, onMessage() {} };
  const server = new ServerProcess({ node: process.execPath, serverEntry }, '0', surroundings);
  t.teardown(() => server.kill('is done'));
  await server.serve({}, '', STDIN, false);
  return server;
}

t.test('a server that is short of CPU is waited for, and one in an endless loop is killed', async (t) => {
  const [slow, looping] = await Promise.all([startBusyServer(t, 6500), startBusyServer(t, 100_000)]);
  await Promise.all([
    t.resolves(slow.call({ method: 'retune' })),
    t.rejects(looping.call({ method: 'retune' }), /hung \(state R/),
  ]);
});
