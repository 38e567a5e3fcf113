import type { IncomingMessage } from 'node:http';
import Fastify, { type FastifyReply, type FastifyRequest } from 'fastify';
import { EfcError, messageOf } from '../agent/errors.ts';
import type { Mount } from '../agent/namespace/serve-mount.ts';
import { formatAddress } from '../rootlist/member.ts';
import type { Context, Entrance } from './context.ts';
import { refusalOf } from './guard.ts';
import type { Serve } from './listen.ts';
import { nodeRoutes } from './node-routes.ts';
import { httpStatusOf, outcome, outcomeOf } from './outcome.ts';
import { pathRoutes } from './path-routes.ts';
import type { Call } from './route.ts';

function refuseSchemas(): never {
  throw new Error('No route may have a schema');
}

/** One Fastify instance behind every socket and the port. */
export async function createApp(context: Context): Promise<Serve> {
  const routes = [...nodeRoutes(context), ...pathRoutes(context)];
  const entrances = new WeakMap<IncomingMessage, Entrance>();
  const app = Fastify({
    routerOptions: { ignoreTrailingSlash: true },
    // Routes check their own input, and loading Fastify's compilers would slow the first request by half.
    schemaController: { compilersFactory: { buildValidator: refuseSchemas, buildSerializer: refuseSchemas } },
    frameworkErrors: (error: Error, _: FastifyRequest, reply: FastifyReply) =>
      reply.code(400).send(outcome('BAD_INPUT', error.message)),
  });
  // No route reads a body, whatever type a client gives its empty one.
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('*', (_request, _body, done) => done(null));

  app.addHook('onRequest', async (request, reply) => {
    reply.headers({ 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' });
    const port = entrances.get(request.raw)?.port;
    if (!port) return;
    const exposure = routes.find(({ url }) => url === request.routeOptions.url)?.exposure ?? 'reads';
    const refusal = refusalOf(request.headers, exposure, { isLoopback: port.isLoopback, token: await port.token() });
    if (!refusal) return;
    if (refusal.status === 401)
      reply.header('www-authenticate', ['Bearer realm="efc-agent"', 'Basic realm="efc-agent"']);
    return reply.code(refusal.status).send(outcome('REFUSED', refusal.message));
  });

  for (const { method, url, exposure, answer } of routes) {
    app.route({
      method,
      url,
      exposeHeadRoute: exposure !== 'changes',
      handler: async (request, reply) => answer(callOf(context, request, reply, entrances.get(request.raw))),
    });
  }

  app.setNotFoundHandler((request, reply) => {
    const route = routes.find(({ url }) => url === request.url.split('?')[0]);
    if (route) {
      return reply
        .code(405)
        .header('allow', route.method)
        .send(outcome('BAD_INPUT', `Use ${route.method} here.`));
    }
    const known = routes.map(({ url }) => url).join(', ');
    return reply.code(404).send(outcome('NOT_FOUND', `No such route. Use one of ${known}.`));
  });

  app.setErrorHandler((err, request, reply) => {
    if (err instanceof EfcError) return reply.code(httpStatusOf(err)).send(outcomeOf(err));
    const status = (err as { statusCode?: number }).statusCode ?? 500;
    if (status < 500) return reply.code(status).send(outcome('BAD_INPUT', messageOf(err)));
    context.log.error({ err, route: request.routeOptions.url }, 'A management request failed');
    return reply.code(500).send(outcomeOf(err));
  });

  await app.ready();
  return (request, response, entrance) => {
    entrances.set(request, entrance);
    app.routing(request, response);
  };
}

function callOf(context: Context, request: FastifyRequest, reply: FastifyReply, entrance: Entrance | undefined): Call {
  const { server_addr, g_server_Port } = context.config().options;
  const hungUp = new AbortController();
  reply.raw.once('close', () => hungUp.abort(new EfcError('UNAVAILABLE', 'The client hung up.')));
  return {
    query: request.query,
    mount(): Mount {
      const mount = entrance?.mount();
      if (!mount) throw new EfcError('UNAVAILABLE', 'The agent serves no mount yet. Try again in a moment.');
      return mount;
    },
    location: formatAddress(request.socket.localAddress ?? server_addr, g_server_Port),
    signal: hungUp.signal,
    reply,
  };
}
