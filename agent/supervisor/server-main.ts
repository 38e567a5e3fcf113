// The serving process: does what its supervisor asks, and goes on serving if the supervisor is killed.
import type { KnownCredentials } from '../origin/credentials/forms.ts';
import { toFailure } from './failure.ts';
import { nameProcess } from './process-name.ts';
import { Server } from './server.ts';
import { HEARTBEAT_MS, type ServerCall, type ServerMessage } from './server-protocol.ts';
import { handleStrayRejections } from './stray-rejections.ts';

/** Messages that may wait for a supervisor which is not reading. Replies and credentials are always sent. */
const MAX_UNSENT = 100;
let unsent = 0;

function send(message: ServerMessage): void {
  const isNeeded = message.type === 'reply' || message.type === 'credentials';
  if (!process.connected || (unsent >= MAX_UNSENT && !isNeeded)) return;
  unsent++;
  process.send?.(message, () => unsent--);
}

const server = new Server({
  onWarning: (text: string): void => send({ type: 'warning', text }),
  onCredentials: (known: KnownCredentials): void => send({ type: 'credentials', known }),
  onMountEnded(): void {
    send({ type: 'ended' });
    if (!process.connected && server.isIdle) endAlone();
  },
});

function endAlone(): void {
  server.endWithoutSupervisor().finally(() => process.exit());
}

process.on('message', async ({ id, ...call }: ServerCall & { id: number }) => {
  try {
    await server.perform(call);
    send({ type: 'reply', id });
  } catch (error) {
    send({ type: 'reply', id, failure: toFailure(error) });
  }
  if (call.method === 'stop') process.exit();
});

process.on('disconnect', () => {
  if (server.isIdle) endAlone();
  else server.log?.error('The supervisor is gone. Reads go on, but would not survive a crash: mount again soon.');
});

for (const signal of ['SIGTERM', 'SIGINT']) {
  process.on(signal, () => (process.connected ? send({ type: 'terminate' }) : endAlone()));
}

nameProcess('efc-server');
handleStrayRejections(server);
// Standard error is a pipe to the supervisor, and breaks with it.
process.stderr.on('error', () => {});
let wasResponsive = true;
// Silence has the supervisor replace this process, which is the only way to end a stuck thread.
setInterval(() => {
  const isResponsive = server.isResponsive();
  if (isResponsive) send({ type: 'heartbeat' });
  else if (wasResponsive) server.log?.error('A worker thread does not answer.');
  wasResponsive = isResponsive;
}, HEARTBEAT_MS);
