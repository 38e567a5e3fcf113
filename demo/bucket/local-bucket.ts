import { fork } from 'node:child_process';
import { once } from 'node:events';
import { isIPv6 } from 'node:net';
import { PACKAGE_ROOT } from '../../cli/this-package.ts';
import type { Answer, Call } from './bucket-main.ts';
import type { BucketServer } from './server.ts';
import { type BucketSettings, type Credential, DEFAULT_CREDENTIAL, DEFAULTS, type Dialect } from './settings.ts';

type Control = {
  [M in keyof BucketServer]: (...args: Parameters<BucketServer[M]>) => Promise<Awaited<ReturnType<BucketServer[M]>>>;
};

export interface LocalBucket extends Control {
  readonly name: string;
  readonly region: string;
  readonly dialect: Dialect;
  /** Such as `http://127.0.0.1:40123`. */
  readonly endpoint: string;
  readonly port: number;
  readonly pid: number;
  /** The first of the credentials that it started with. */
  readonly credential: Credential;
  close(): Promise<void>;
}

/** Runs a bucket in a process of its own, so that the caller may block on a mount. It ends with the caller. */
export async function startLocalBucket(overrides: BucketSettings = {}): Promise<LocalBucket> {
  const settings = { ...DEFAULTS, ...overrides };
  // The build starts much sooner than the source does.
  const main = `${PACKAGE_ROOT}/dist/bundle/bucket-main.js`;
  // An empty NODE_OPTIONS keeps a test runner's hooks out of the child.
  const child = fork(main, { execArgv: [], env: { NODE_OPTIONS: '' }, serialization: 'advanced' });
  const exited = once(child, 'exit');
  const waiting = new Map<number, PromiseWithResolvers<unknown>>();
  child.on('message', ({ id, result, error }: Answer) => {
    if (error === undefined) waiting.get(id)?.resolve(result);
    else waiting.get(id)?.reject(new Error(`local bucket: ${error}`));
    waiting.delete(id);
  });
  child.on('exit', () => {
    for (const { reject } of waiting.values()) reject(new Error('the local bucket has exited'));
  });
  let lastId = 0;
  const remote =
    <M extends keyof Control>(method: M) =>
    (...args: unknown[]): ReturnType<Control[M]> => {
      const call: Call = { id: ++lastId, method, args };
      const answer = Promise.withResolvers<unknown>();
      waiting.set(call.id, answer);
      child.send(call, (error) => error && answer.reject(error));
      return answer.promise as ReturnType<Control[M]>;
    };
  const close = async (): Promise<void> => {
    child.kill('SIGKILL');
    await exited;
  };
  child.send(settings);
  const port = await remote('goOnline')().catch((error) => close().then(() => Promise.reject(error)));
  const { name, region, dialect, host, tls, credentials } = settings;
  return {
    name,
    region,
    dialect,
    port,
    endpoint: `${tls ? 'https' : 'http'}://${isIPv6(host) ? `[${host}]` : host}:${port}`,
    pid: child.pid ?? 0,
    credential: credentials[0] ?? DEFAULT_CREDENTIAL,
    close,
    goOnline: remote('goOnline'),
    goOffline: remote('goOffline'),
    put: remote('put'),
    putAll: remote('putAll'),
    putBulk: remote('putBulk'),
    append: remote('append'),
    delete: remote('delete'),
    configure: remote('configure'),
    fault: remote('fault'),
    clearFaults: remote('clearFaults'),
    counts: remote('counts'),
    requests: remote('requests'),
    resetCounts: remote('resetCounts'),
  };
}
