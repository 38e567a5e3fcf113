import { randomInt } from 'node:crypto';
import { createServer, type ListenOptions, type Server } from 'node:net';

/** Above the product's usual ports, and below those that the kernel gives to outgoing connections. */
const FIRST_PORT = 20_000;
const END_PORT = 32_768;
const ATTEMPTS = 1000;

function tryListen(options: ListenOptions): Promise<Server | undefined> {
  const server = createServer().unref();
  return new Promise((resolve) => server.on('error', () => resolve(undefined)).listen(options, () => resolve(server)));
}

/** A port that nobody listens on, and that no other caller on this machine gets while this process lives. */
export async function freePort(): Promise<number> {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const port = randomInt(FIRST_PORT, END_PORT);
    // An abstract socket is a lock that the kernel frees when its holder exits.
    if (!(await tryListen({ path: `\0efc-agent-port-${port}` }))) continue;
    const probe = await tryListen({ host: '127.0.0.1', port });
    if (probe) return new Promise((resolve) => probe.close(() => resolve(port)));
  }
  throw new Error(`no free port between ${FIRST_PORT} and ${END_PORT}`);
}
