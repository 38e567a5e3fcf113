// The sending end of a plain stream: every connection gets `size` bytes. Runs as a child, so that it has a core to itself.
import net, { type AddressInfo, type Socket } from 'node:net';
import tls from 'node:tls';
import { MiB } from '../agent/units.ts';
import { seededBytes } from '../demo/seeded-bytes.ts';

export interface StreamSettings {
  readonly size: number;
  readonly certificate: { key: string; cert: string } | undefined;
}

const block = seededBytes(0, MiB);

async function send(socket: Socket, size: number): Promise<void> {
  for (let left = size; left > 0; left -= MiB) await new Promise((done) => socket.write(block.subarray(0, left), done));
  socket.end();
}

process.once('message', ({ size, certificate }: StreamSettings) => {
  const serve = (socket: Socket): Promise<void> => send(socket, size);
  // The fastest cipher of TLS 1.3.
  const ciphers = 'TLS_AES_128_GCM_SHA256';
  const server = certificate ? tls.createServer({ ...certificate, ciphers }, serve) : net.createServer(serve);
  server.listen(0, '127.0.0.1', () => process.send?.((server.address() as AddressInfo).port));
});
process.on('disconnect', () => process.exit());
