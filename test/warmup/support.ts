import { eventually } from '../support/index.ts';

export function warmup(node, action, path, more = {}) {
  return node.get(`/v1/warmup/${action}?${new URLSearchParams({ target_path: path, ...more })}`);
}

export async function tasksOf(node, path, more = {}) {
  return (await warmup(node, 'stat', path, more)).Results[0].TaskInfos;
}

/** The newest task of the path, once it has ended. */
export function ended(node, path, timeoutMs = 60_000) {
  return eventually(async () => {
    const [task] = await tasksOf(node, path);
    return task.Status !== 'running' && task;
  }, timeoutMs);
}

export async function warm(node, path, more = {}) {
  await warmup(node, 'load', path, more);
  return ended(node, path);
}

export async function evict(node, path) {
  const query = new URLSearchParams({ target_path: path });
  return (await fetch(`${node.url}/v1/cache/evict?${query}`, { method: 'POST' })).json();
}

/** The requests for data of keys under the prefix. */
export async function getsUnder(bucket, prefix) {
  return (await bucket.requests()).filter(({ operation, key }) => operation === 'get' && key.startsWith(prefix));
}

export async function bytesUnder(bucket, prefix) {
  return (await getsUnder(bucket, prefix)).reduce((sum, { bytes }) => sum + bytes, 0);
}
