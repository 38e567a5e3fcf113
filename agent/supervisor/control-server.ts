import { once } from 'node:events';
import { chmod } from 'node:fs/promises';
import { createServer } from 'node:net';
import type { Duplex } from 'node:stream';
import { badInput } from '../options/bad-input.ts';
import { CONTROL_VERSION, type ControlReply, type ControlRequest, type Outcome, receive } from './control.ts';
import { toFailure } from './failure.ts';

/** `undefined` declines the request. */
export type ControlHandler = (request: ControlRequest, signal: AbortSignal) => Promise<Outcome | undefined>;

/** Answers a connection's one request, and resolves when the reply is on its way. */
export async function answer(connection: Duplex, handle: ControlHandler): Promise<void> {
  const askerLeft = new AbortController();
  for (const event of ['end', 'error']) connection.on(event, () => askerLeft.abort(new Error('Interrupted.')));
  let reply: ControlReply;
  try {
    const request = await receive<ControlRequest & { version: number }>(connection);
    if (request?.version !== CONTROL_VERSION) {
      throw badInput("This command and the mount's supervisor are of versions too far apart. Unmount and mount again.");
    }
    const outcome = await handle(request, askerLeft.signal);
    reply = outcome ? { outcome } : { declined: true };
  } catch (error) {
    reply = { failure: toFailure(error) };
  }
  await new Promise<void>((resolve) => connection.write(`${JSON.stringify(reply)}\n`, () => resolve()));
  connection.end();
}

/** The socket's directory is private, so only its owner can connect even before the mode is set. */
export async function listenForControl(path: string, handle: ControlHandler): Promise<void> {
  const server = createServer((connection) => answer(connection, handle));
  await once(server.listen(path), 'listening');
  await chmod(path, 0o600);
}
