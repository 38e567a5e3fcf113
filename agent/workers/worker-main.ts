import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { EfcError, messageOf } from '../errors.ts';
import type { FromWorker, JobFunction, ToWorker, WorkerStart } from './job.ts';

type Module = Record<string, JobFunction<unknown, unknown, unknown>>;

const port = parentPort as MessagePort;
const start = workerData as WorkerStart;
const memory: Buffer = Buffer.from(start.memory);
const modules = new Map<string, Promise<Module>>(start.modules.map((url) => [url, import(url)]));
const running = new Map<number, AbortController>();

function send(message: FromWorker): void {
  port.postMessage(message);
}

async function run(id: number, url: string, name: string, args: unknown): Promise<void> {
  const controller = new AbortController();
  running.set(id, controller);
  try {
    if (!modules.has(url)) modules.set(url, import(url));
    const jobFunction = (await modules.get(url))?.[name];
    if (!jobFunction) throw new Error(`${url} exports no ${name}`);
    const result = await jobFunction(args, {
      memory,
      // A signal is costly to make, and short jobs never ask for theirs.
      get signal(): AbortSignal {
        return controller.signal;
      },
      emit: (event: unknown): void => send({ id, event }),
    });
    send({ id, result });
  } catch (error) {
    const code = error instanceof Error && 'code' in error ? error.code : undefined;
    send({ id, error: { message: messageOf(error), code, isEfcError: error instanceof EfcError } });
  } finally {
    running.delete(id);
  }
}

void Promise.allSettled(modules.values()).then(() => send('ping'));

port.on('message', (message: ToWorker) => {
  if (message === 'ping') send(message);
  else if ('abort' in message) running.get(message.id)?.abort();
  else void run(message.id, message.module, message.name, message.args);
});
