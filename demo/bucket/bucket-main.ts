// The bucket's process: the first message holds its settings, and each later one is a call.
import { messageOf } from '../../agent/errors.ts';
import { BucketServer } from './server.ts';
import type { Settings } from './settings.ts';

export interface Call {
  readonly id: number;
  readonly method: keyof BucketServer;
  readonly args: unknown[];
}

export interface Answer {
  readonly id: number;
  readonly result?: unknown;
  readonly error?: string;
}

process.once('message', (settings: Settings) => {
  const server = new BucketServer(settings);
  process.on('message', async ({ id, method, args }: Call) => {
    try {
      process.send?.({ id, result: await Reflect.apply(server[method], server, args) } satisfies Answer);
    } catch (error) {
      process.send?.({ id, error: messageOf(error) } satisfies Answer);
    }
  });
});
process.on('disconnect', () => process.exit());
// Ctrl-C reaches the whole group, but the parent still needs the bucket while it cleans up.
process.on('SIGINT', () => {});
