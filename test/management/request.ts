import { request as send } from 'node:http';
import { text } from 'node:stream/consumers';

/** Unlike `fetch`, sends exactly the headers that it is given. */
export function request(url, headers = {}, options = {}) {
  return new Promise((resolve, reject) => {
    const onResponse = (response) =>
      text(response).then((body) => resolve({ status: response.statusCode, headers: response.headers, body }), reject);
    send(url, { headers, agent: false, ...options }, onResponse)
      .on('error', reject)
      .end();
  });
}

/** The text of `/metrics` as `body`, and each of the agent's samples by its name and labels. */
export async function metricsOf(node) {
  const { body } = await request(`${node.url}/metrics`);
  const samples = body.split('\n').filter((line) => line.startsWith('efc_'));
  return { body, ...Object.fromEntries(samples.map((line) => line.split(' ')).map(([name, n]) => [name, Number(n)])) };
}
