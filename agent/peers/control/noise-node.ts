import { once } from 'node:events';
import { connect } from 'node:net';
import { noise } from '@chainsafe/libp2p-noise';
import { yamux } from '@chainsafe/libp2p-yamux';
import type { Connection, Libp2p, Stream, Upgrader } from '@libp2p/interface';
import { lpStream } from '@libp2p/utils';
import { createLibp2p } from 'libp2p';
import { KiB, MiB } from '../../units.ts';
import type { Arrival } from '../arrivals.ts';
import { LISTENER_IDLE_MS, SILENCE_MS } from '../limits.ts';
import type { Channel, Link, Topic } from './channel.ts';
import { PeerNames } from './peer-names.ts';
import { SocketConnection } from './socket-connection.ts';

/** The hello carries the protocol's version, so that a mismatch can be told in words. */
const TOPICS: Record<Topic, { protocol: string; maxMessage: number; maxStreams: number }> = {
  admit: { protocol: '/efc/admit', maxMessage: 256 * KiB, maxStreams: 4 },
  call: { protocol: '/efc/call', maxMessage: 4 * MiB + KiB, maxStreams: 512 },
};
/** A handshake and one hello. */
const STRANGER_BYTES = 320 * KiB;
/** `Arrivals` and the peer table bound the connections, and know which are strangers'. libp2p's limits stay clear. */
const UNLIMITED = 1_000_000;

export type ChannelHandler = (channel: Channel, arrival: Arrival) => Promise<void>;
type Node = Libp2p<{ sockets: { upgrader: Upgrader } }>;

/** libp2p with Noise and yamux, under an identity that lasts as long as this process. */
export class NoiseNode {
  readonly #node: Node;
  readonly #names = new PeerNames();
  /** By remote address, which is all that libp2p keeps of the socket. */
  readonly #arrivals = new Map<string, Arrival>();

  private constructor(node: Node) {
    this.#node = node;
  }

  static async start(handlers: Record<Topic, ChannelHandler>): Promise<NoiseNode> {
    const maxStreams = 2 * TOPICS.call.maxStreams;
    const node = await createLibp2p({
      connectionEncrypters: [noise()],
      streamMuxers: [yamux({ enableKeepAlive: false, maxInboundStreams: maxStreams, maxOutboundStreams: maxStreams })],
      // Pings would queue behind file data on a full link and drop a peer that is only busy.
      connectionMonitor: { enabled: false },
      connectionManager: {
        maxConnections: UNLIMITED,
        maxIncomingPendingConnections: UNLIMITED,
        inboundConnectionThreshold: UNLIMITED,
      },
      services: { sockets: ({ upgrader }: { upgrader: Upgrader }): { upgrader: Upgrader } => ({ upgrader }) },
    });
    // Otherwise every identity that ever connected, a stranger's too, would stay in memory.
    node.addEventListener('peer:disconnect', ({ detail }) => void node.peerStore.delete(detail).catch(() => {}));
    const self = new NoiseNode(node);
    for (const topic of ['admit', 'call'] as const) {
      const { protocol, maxStreams } = TOPICS[topic];
      const handle = (stream: Stream, connection: Connection): Promise<void> =>
        self.#serve(stream, connection, topic, handlers[topic]);
      await node.handle(protocol, handle, { maxInboundStreams: maxStreams, maxOutboundStreams: maxStreams });
    }
    return self;
  }

  async dial(host: string, port: number): Promise<Link> {
    const signal = AbortSignal.timeout(SILENCE_MS);
    const socket = connect({ host, port, noDelay: true, lookup: this.#names.lookupFor(host) }).on('error', () => {});
    try {
      await once(socket, 'connect', { signal });
      const raw = new SocketConnection(socket, 'outbound', this.#node.logger.forComponent('efc'));
      const connection = await this.#node.services.sockets.upgrader.upgradeOutbound(raw, { signal });
      return {
        ip: socket.remoteAddress ?? host,
        get isOpen(): boolean {
          return !socket.destroyed;
        },
        get bytesRead(): number {
          return socket.bytesRead;
        },
        open: async (topic: Topic, signal: AbortSignal): Promise<Channel> =>
          this.#channel(await connection.newStream(TOPICS[topic].protocol, { signal }), connection, topic),
        close: (): void => void socket.destroy(),
      };
    } catch (error) {
      socket.destroy();
      throw signal.aborted ? signal.reason : error;
    }
  }

  /** Resolves when the connection has closed. */
  async accept(arrival: Arrival): Promise<void> {
    const { socket } = arrival;
    if (socket.destroyed) return;
    const closed = new Promise((resolve) => socket.on('close', resolve));
    const raw = new SocketConnection(socket, 'inbound', this.#node.logger.forComponent('efc'));
    socket.setTimeout(LISTENER_IDLE_MS, () => socket.destroy());
    socket.on('data', () => {
      if (!arrival.isAdmitted && socket.bytesRead > STRANGER_BYTES) socket.destroy();
    });
    const address = raw.remoteAddr.toString();
    this.#arrivals.set(address, arrival);
    socket.on('close', () => this.#arrivals.get(address) === arrival && this.#arrivals.delete(address));
    await this.#node.services.sockets.upgrader.upgradeInbound(raw, { signal: new AbortController().signal });
    await closed;
  }

  async stop(): Promise<void> {
    await this.#node.stop();
  }

  async #serve(stream: Stream, connection: Connection, topic: Topic, handler: ChannelHandler): Promise<void> {
    // Only the dialler of a connection opens streams on it.
    const arrival = this.#arrivals.get(connection.remoteAddr.toString().replace(/\/p2p\/.*/, ''));
    if (!arrival) throw new Error('a stream came from the listening side');
    const channel = this.#channel(stream, connection, topic);
    await handler(channel, arrival);
    channel.finish();
  }

  #channel(stream: Stream, connection: Connection, topic: Topic): Channel {
    const { maxMessage } = TOPICS[topic];
    const messages = lpStream(stream, { maxDataLength: maxMessage, maxBufferSize: 2 * maxMessage });
    const closed = new AbortController();
    const abort = (): void => stream.abort(new Error('the stream was given up'));
    stream.addEventListener('close', () => closed.abort(new Error('the peer hung up')));
    return {
      ends: { local: this.#node.peerId.toString(), remote: connection.remotePeer.toString() },
      closed: closed.signal,
      read: async (signal: AbortSignal): Promise<string> =>
        new TextDecoder().decode((await messages.read({ signal })).subarray()),
      write: (text: string, signal: AbortSignal): Promise<void> => messages.write(Buffer.from(text), { signal }),
      finish: (): void => void stream.close().catch(abort),
      abort,
    };
  }
}
