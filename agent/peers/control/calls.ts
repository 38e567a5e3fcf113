import { EfcError, messageOf } from '../../errors.ts';
import { MiB } from '../../units.ts';
import type { Caller } from '../cluster.ts';
import { KEEP_ALIVE_MS, SILENCE_MS } from '../limits.ts';
import type { LocalHandlers } from '../local-handlers.ts';
import { Call, CallReply, parseMessage } from '../messages.ts';
import { silence } from '../peer-error.ts';
import type { Channel, Link } from './channel.ts';

const MAX_PAYLOAD = 4 * MiB;
/** Sent while a handler works. No JSON looks like it. */
const ALIVE = '.';
/** Nothing reads while a call waits, so it can be more patient with a loaded peer than a reader is. */
const CALL_SILENCE_MS = 2 * SILENCE_MS;
const REQUEST_LIMIT_MS = 60_000;

function encode(envelope: object): string {
  const json = JSON.stringify(envelope);
  // The envelope's own fields get a little room on top.
  if (Buffer.byteLength(json) > MAX_PAYLOAD + 512) {
    throw new EfcError(
      'BAD_INPUT',
      `A message between nodes is limited to ${MAX_PAYLOAD} bytes. Ask for less at once.`,
    );
  }
  return json;
}

export function encodeCall(method: string, payload: unknown): string {
  return encode({ method, payload });
}

/** Waits for as long as the peer shows signs of life. */
export async function makeCall(link: Link, call: string, signal: AbortSignal): Promise<CallReply> {
  const watchdog = new AbortController();
  const either = AbortSignal.any([signal, watchdog.signal]);
  let { bytesRead } = link;
  let quietMs = 0;
  using _watching = setInterval(() => {
    quietMs = link.bytesRead === bytesRead ? quietMs + KEEP_ALIVE_MS : 0;
    bytesRead = link.bytesRead;
    if (quietMs >= CALL_SILENCE_MS) watchdog.abort(silence());
  }, KEEP_ALIVE_MS);
  let channel: Channel | undefined;
  try {
    channel = await link.open('call', either);
    await channel.write(call, either);
    let json = ALIVE;
    while (json === ALIVE) json = await channel.read(either);
    const reply = parseMessage(CallReply, json);
    if (!reply) throw new Error('the peer sent a bad reply');
    channel.finish();
    return reply;
  } catch (error) {
    channel?.abort();
    throw either.aborted ? either.reason : error;
  }
}

export async function answerCall(channel: Channel, caller: Caller, handlers: LocalHandlers): Promise<void> {
  let reply: string;
  {
    using _alive = setInterval(() => channel.write(ALIVE, channel.closed).catch(() => {}), KEEP_ALIVE_MS);
    const call = parseMessage(Call, await channel.read(AbortSignal.timeout(REQUEST_LIMIT_MS)));
    if (!call) throw new Error('the peer sent a bad call');
    try {
      reply = encode({ result: await handlers.run(call.method, call.payload, caller, channel.closed) });
    } catch (error) {
      reply = JSON.stringify({
        code: error instanceof EfcError ? error.code : 'UNAVAILABLE',
        message: messageOf(error),
      });
    }
  }
  await channel.write(reply, channel.closed);
}
