import koffi from 'koffi';
import { clearErrors, lastTlsError, openssl } from './openssl.ts';

const OfferKey = koffi.pointer(koffi.proto('uint', ['void *', 'void *', 'void *', 'uint', 'void *', 'uint']));
const FindKey = koffi.pointer(koffi.proto('uint', ['void *', 'const char *', 'void *', 'uint']));
const NoteSecret = koffi.pointer(koffi.proto('void', ['void *', 'const char *']));

const anyMethod = openssl.func('void *TLS_method()');
const newContext = openssl.func('void *SSL_CTX_new(void *method)');
const control = openssl.func('long SSL_CTX_ctrl(void *context, int command, long value, void *pointer)');
const setCiphers = openssl.func('int SSL_CTX_set_ciphersuites(void *context, const char *names)');
const setTickets = openssl.func('int SSL_CTX_set_num_tickets(void *context, size_t count)');
const onOfferKey = openssl.func('SSL_CTX_set_psk_client_callback', 'void', ['void *', OfferKey]);
const onFindKey = openssl.func('SSL_CTX_set_psk_server_callback', 'void', ['void *', FindKey]);
const onSecret = openssl.func('SSL_CTX_set_keylog_callback', 'void', ['void *', NoteSecret]);
const newSsl = openssl.func('void *SSL_new(void *context)');
const setDescriptor = openssl.func('int SSL_set_fd(void *ssl, int fd)');
const connect = openssl.func('int SSL_connect(void *ssl)');
const accept = openssl.func('int SSL_accept(void *ssl)');
const isReused = openssl.func('int SSL_session_reused(void *ssl)');
const errorOf = openssl.func('int SSL_get_error(void *ssl, int result)');
const freeSsl = openssl.func('void SSL_free(void *ssl)');

const SET_MIN_VERSION = 123;
const TLS_1_3 = 0x0304;
const WANT_READ = 2;
/** What `RecordCipher` speaks. Left to itself, OpenSSL pairs a pre-shared key with ChaCha20, which is slower. */
const CIPHER_SUITE = 'TLS_AES_128_GCM_SHA256';

export type Side =
  | { readonly name: 'client'; readonly id: string; readonly key: Buffer }
  | { readonly name: 'server'; keyOf(id: string): Buffer };

export interface TrafficSecrets {
  readonly sending: Buffer;
  readonly receiving: Buffer;
}

/** The handshake that OpenSSL is working on, for its callbacks. */
let current: { readonly side: Side; readonly secrets: Map<string, Buffer> } | undefined;
let context: unknown;

/** Returns the length, or 0, which refuses the handshake. */
function hand(bytes: Buffer, to: unknown, room: number): number {
  if (bytes.length > room) return 0;
  koffi.encode(to, 'uint8_t', bytes, bytes.length);
  return bytes.length;
}

function offerKey(_ssl: unknown, _hint: unknown, idAt: unknown, idRoom: number, keyAt: unknown, room: number): number {
  const side = current?.side;
  return side?.name === 'client' ? hand(Buffer.from(`${side.id}\0`), idAt, idRoom) && hand(side.key, keyAt, room) : 0;
}

function findKey(_ssl: unknown, id: string | null, keyAt: unknown, room: number): number {
  return id && current?.side.name === 'server' ? hand(current.side.keyOf(id), keyAt, room) : 0;
}

function noteSecret(_ssl: unknown, line: string): void {
  const [label = '', , secret = ''] = line.split(' ');
  current?.secrets.set(label, Buffer.from(secret, 'hex'));
}

/** With no certificate and no resumption, a pre-shared key is the only way through. */
function createContext(): unknown {
  const created = newContext(anyMethod());
  if (!created || !control(created, SET_MIN_VERSION, TLS_1_3, null)) throw lastTlsError();
  // Without tickets, OpenSSL sends no record under the traffic secrets, so ours start at number 0.
  if (!setCiphers(created, CIPHER_SUITE) || !setTickets(created, 0)) throw lastTlsError();
  onOfferKey(created, koffi.register(offerKey, OfferKey));
  onFindKey(created, koffi.register(findKey, FindKey));
  onSecret(created, koffi.register(noteSecret, NoteSecret));
  return created;
}

/** OpenSSL's TLS 1.3 handshake on a pre-shared key. It reads no byte past its own last record. */
export class Handshake {
  readonly #fd: number;
  readonly #side: Side;
  readonly #secrets = new Map<string, Buffer>();
  #ssl: unknown = null;

  constructor(fd: number, side: Side) {
    this.#fd = fd;
    this.#side = side;
  }

  /** Goes as far as it can. `undefined` while it waits for the peer. */
  step(): TrafficSecrets | undefined {
    const isClient = this.#side.name === 'client';
    clearErrors();
    if (!this.#ssl) {
      context ??= createContext();
      this.#ssl = newSsl(context);
      if (!this.#ssl || !setDescriptor(this.#ssl, this.#fd)) throw lastTlsError();
    }
    current = { side: this.#side, secrets: this.#secrets };
    const result: number = (isClient ? connect : accept)(this.#ssl);
    current = undefined;
    if (result !== 1 && errorOf(this.#ssl, result) === WANT_READ) return undefined;
    if (result !== 1) throw lastTlsError();
    const [client, server] = ['CLIENT', 'SERVER'].map((side) => this.#secrets.get(`${side}_TRAFFIC_SECRET_0`));
    // TLS 1.3 counts a handshake on a pre-shared key as a reused session. Any other proves nothing.
    if (!isReused(this.#ssl) || !client || !server) throw new Error('the peer does not know the ticket');
    return isClient ? { sending: client, receiving: server } : { sending: server, receiving: client };
  }

  free(): void {
    freeSsl(this.#ssl);
    this.#ssl = null;
  }
}
