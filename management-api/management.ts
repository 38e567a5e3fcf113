import type { Server } from 'node:http';
import type { Mount } from '../agent/namespace/serve-mount.ts';
import type { BucketRequest } from '../agent/origin/origin.ts';
import type { Source } from '../agent/read/stats.ts';
import type { Context, ManagedAgent } from './context.ts';
import { closeServer, listenOnSocket, openPort, type Port, type Serve } from './listen.ts';
import { Measurements } from './measurements.ts';
import { answerPeerChecks } from './peer-check.ts';

export interface Management {
  addMount(mount: Mount): Promise<void>;
  removeMount(mount: Mount): Promise<void>;
  recordBucketRequest(request: BucketRequest): void;
  close(): Promise<void>;
}

/** Serves the routes on each mount's socket and, for the oldest mount, on the port. */
export async function startManagement(agent: ManagedAgent): Promise<Management> {
  const { config, stats, log } = agent;
  const sockets = new Map<Mount, Server>();
  const measurements = new Measurements();
  let port: Port | undefined;
  const context: Context = {
    ...agent,
    measurements,
    mounts: () => [...sockets.keys()],
    portProblem: () => port?.problem,
  };
  stats.onRead = (source: Source, seconds: number): void => measurements.reads[source].add(seconds);
  answerPeerChecks(agent);

  // Fastify is loaded by the first request, so it costs an unmanaged mount no memory and a restart no time.
  let app: Promise<Serve> | undefined;
  const serve: Serve = (request, response, entrance) => {
    app ??= import('./app.ts').then(({ createApp }) => createApp(context));
    app
      .then((route) => route(request, response, entrance))
      .catch((err) => {
        log.error({ err }, 'The management routes could not be loaded');
        app = undefined;
        response.destroy();
      });
  };
  if (config().options.g_server_Port !== 0) port = await openPort(config(), () => context.mounts()[0], serve, log);

  async function removeMount(mount: Mount): Promise<void> {
    const server = sockets.get(mount);
    sockets.delete(mount);
    if (server) await closeServer(server);
  }

  return {
    async addMount(mount: Mount): Promise<void> {
      sockets.set(mount, await listenOnSocket(mount, serve, log));
    },
    removeMount,
    recordBucketRequest: (request) => measurements.recordBucketRequest(request),
    async close(): Promise<void> {
      await Promise.all([port?.close(), ...context.mounts().map(removeMount)]);
    },
  };
}
