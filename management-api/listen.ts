import { once } from 'node:events';
import { chmod, rm } from 'node:fs/promises';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { setTimeout } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { AgentConfig } from '../agent/agent.ts';
import { EfcError, hasCode, messageOf } from '../agent/errors.ts';
import { http } from '../agent/http.ts';
import type { Mount } from '../agent/namespace/serve-mount.ts';
import { KiB } from '../agent/units.ts';
import { formatAddress } from '../rootlist/member.ts';
import type { Entrance } from './context.ts';
import { followToken } from './token.ts';

/** Room for a long list of paths in the query. */
const MAX_HEADER_BYTES = 64 * KiB;
/** Connections must not use up the descriptors that readers need. */
const MAX_CONNECTIONS = 128;
/** A client that sends no request gives its connection up. */
const REQUEST_TIMEOUT_MS = 10_000;
/** After `umount DIR && mount ...`, the old agent may hold the port a moment longer. */
const EXITING_AGENT_MS = 3000;
const RETRY_MS = 200;

export type Serve = (request: IncomingMessage, response: ServerResponse, entrance: Entrance) => void;

export interface Port {
  problem: string | undefined;
  close(): Promise<void>;
}

function createHttpServer(serve: Serve, entrance: Entrance): Server {
  const limits = {
    maxHeaderSize: MAX_HEADER_BYTES,
    requestTimeout: REQUEST_TIMEOUT_MS,
    connectionsCheckingInterval: REQUEST_TIMEOUT_MS / 2,
  };
  const server = http.createServer(limits, (request, response) => serve(request, response, entrance));
  server.maxConnections = MAX_CONNECTIONS;
  return server;
}

async function listening(server: Server, log: Logger): Promise<Server> {
  await once(server, 'listening');
  return server.on('error', (err) => log.warn({ err }, 'A management connection was not accepted'));
}

export async function closeServer(server: Server): Promise<void> {
  const closed = new Promise((resolve) => server.close(resolve));
  server.closeAllConnections();
  await closed;
}

export async function listenOnSocket(mount: Mount, serve: Serve, log: Logger): Promise<Server> {
  const path = mount.config.apiSocket;
  await rm(path, { force: true });
  const server = createHttpServer(serve, { mount: () => mount });
  // `listen` creates the file before it returns, so nobody else can connect even before the chmod.
  const umask = process.umask(0o077);
  server.listen(path);
  process.umask(umask);
  await listening(server, log);
  await chmod(path, 0o600);
  return server;
}

/** A failure fails the mount, unless mounts are waiting for a recovery: then it is retried in the background. */
export async function openPort(
  config: AgentConfig,
  mount: Entrance['mount'],
  serve: Serve,
  log: Logger,
): Promise<Port> {
  const { server_addr: host, g_server_Port: number, server_token_file: tokenFile } = config.options;
  let server: Server | undefined;
  let closed = false;
  const port: Port = {
    problem: undefined,
    async close(): Promise<void> {
      closed = true;
      if (server) await closeServer(server);
    },
  };

  async function open(): Promise<void> {
    const token =
      tokenFile === undefined ? async (): Promise<undefined> => undefined : await followToken(tokenFile, log);
    const isLoopback = isLoopbackAddress(host);
    server = await listening(createHttpServer(serve, { mount, port: { isLoopback, token } }).listen(number, host), log);
    port.problem = undefined;
    if (closed) await closeServer(server);
    if (isLoopback || tokenFile !== undefined) return;
    log.warn(
      `The management port listens on ${formatAddress(host, number)} with no token, so whoever reaches it can ` +
        'warm and evict. Set server_token_file.',
    );
  }

  async function keepTrying(mayRetry: (error: unknown) => boolean): Promise<void> {
    while (!closed) {
      try {
        return await open();
      } catch (error) {
        const problem = explain(error, formatAddress(host, number));
        if (!mayRetry(error)) throw new EfcError('BAD_INPUT', problem);
        if (problem !== port.problem) log.warn(problem);
        port.problem = problem;
        await setTimeout(RETRY_MS);
      }
    }
  }

  const deadline = performance.now() + EXITING_AGENT_MS;
  if (config.recovering) void keepTrying(() => true);
  else await keepTrying((error) => hasCode(error, 'EADDRINUSE') && performance.now() < deadline);
  return port;
}

export function isLoopbackAddress(address: string): boolean {
  return address === '::1' || /^(::ffff:)?127(\.\d{1,3}){3}$/.test(address);
}

function explain(error: unknown, where: string): string {
  if (error instanceof EfcError) return error.message;
  if (hasCode(error, 'EADDRINUSE')) {
    return `The management port ${where} is in use. Stop what holds it, or choose another g_server_Port.`;
  }
  if (hasCode(error, 'EACCES')) {
    return `This user may not listen on the management port ${where}. Choose a g_server_Port above 1023.`;
  }
  return `Cannot listen on ${where} (${messageOf(error)}). Set server_addr to an address of this host.`;
}
