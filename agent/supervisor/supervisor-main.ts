// The supervisor in the background. Its first request comes from the mount helper, on descriptor 3.
import { Socket } from 'node:net';
import { libc } from '../libc.ts';
import { answer } from './control-server.ts';
import { Supervisor } from './supervisor.ts';

const setsid = libc.func('int setsid()');
let ended: Promise<void> | undefined;

await answer(new Socket({ fd: 3 }), async (request, signal) => {
  if (request.method !== 'mount') return undefined;
  const { supervisor, outcome } = await Supervisor.start(request.mount, signal);
  ended = supervisor.ended;
  // Not sooner: until now Ctrl-C should reach it, and an automounter lets only its own process group mount.
  setsid();
  return outcome;
});
await ended;
process.exit();
