import { once } from 'node:events';
import { createServer } from 'node:http';
import t from 'tap';
import { askAgent } from '../../cli/agent-api.ts';
import { tempDir } from '../support/index.ts';

t.test('a long request that a restart cuts off is sent again', async (t) => {
  const now = performance.now.bind(performance);
  let requests = 0;
  // Each request seems to take a minute.
  t.capture(performance, 'now', () => now() + requests * 60_000);
  const server = createServer((request, response) => (++requests === 1 ? request.socket.destroy() : response.end('7')));
  const apiSocket = `${tempDir(t)}/api`;
  await once(server.listen(apiSocket), 'listening');
  t.teardown(() => server.close());
  t.equal(await askAgent({ mountPoint: '/mnt', apiSocket, logFile: 'log' }, 'locality'), 7);
});
