import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

/**
 * A TCP proxy in front of a loopback port. What the port sends is limited to `rate` bytes a second over all
 * connections, is held back while `frozen`, and is kept in `seen` if that is an array.
 */
export async function startLink(t, target: number) {
  const link = {
    port: 0,
    rate: Number.POSITIVE_INFINITY,
    frozen: false,
    seen: undefined,
    connections: 0,
    cut,
    cutLanes,
  };
  const sockets = new Set();
  let freeAt = 0;
  function cut() {
    for (const socket of sockets) socket.destroy();
  }
  /** All but the first connection, which is libp2p's. */
  function cutLanes() {
    for (const socket of [...sockets].slice(2)) socket.destroy();
  }
  async function carry(from, to) {
    for await (const chunk of from) {
      link.seen?.push(chunk);
      for (let at = 0; at < chunk.length && !to.destroyed; at += 16384) {
        const piece = chunk.subarray(at, at + 16384);
        while (link.frozen && !to.destroyed) await sleep(20);
        freeAt = Math.max(freeAt, performance.now() - 50) + (piece.length / link.rate) * 1000;
        const earlyMs = freeAt - performance.now();
        if (earlyMs > 0) await sleep(earlyMs);
        to.write(piece);
      }
    }
  }
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ host: '127.0.0.1', port: target, noDelay: true });
    link.connections++;
    for (const socket of [near, far]) {
      sockets.add(socket);
      socket.on('error', () => {}).on('close', () => sockets.delete(socket));
    }
    near.on('close', () => far.destroy()).pipe(far);
    carry(far, near).then(
      () => near.end(),
      () => near.destroy(),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  link.port = server.address().port;
  t.teardown(() => {
    server.close();
    cut();
  });
  return link;
}
