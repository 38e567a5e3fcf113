import { createHmac } from 'node:crypto';
import koffi from 'koffi';
import { KiB } from '../../../units.ts';
import { lastTlsError, openssl } from './openssl.ts';

const aes128Gcm = openssl.func('void *EVP_aes_128_gcm()');
const newContext = openssl.func('uintptr_t EVP_CIPHER_CTX_new()');
const freeContext = openssl.func('void EVP_CIPHER_CTX_free(uintptr_t context)');
const init = openssl.func(
  'int EVP_CipherInit_ex(uintptr_t context, void *cipher, void *engine, void *key, uintptr_t nonce, int encrypts)',
);
const update = openssl.func(
  'int EVP_CipherUpdate(uintptr_t context, uintptr_t to, uintptr_t count, uintptr_t from, int length)',
);
const finish = openssl.func('int EVP_CipherFinal_ex(uintptr_t context, uintptr_t to, uintptr_t count)');
const control = openssl.func('int EVP_CIPHER_CTX_ctrl(uintptr_t context, int command, int length, uintptr_t bytes)');

const GET_TAG = 0x10;
const SET_TAG = 0x11;
const KEY_SIZE = 16;
const NONCE_SIZE = 12;
const SECRET_SIZE = 32;
const TAG_SIZE = 16;

/** A record is a header, then its content and a byte for the content's type, encrypted, then a tag (RFC 8446, 5.2). */
export const RECORD_HEADER_SIZE = 5;
export const RECORD_OVERHEAD: number = RECORD_HEADER_SIZE + 1 + TAG_SIZE;
export const MAX_CONTENT: number = 16 * KiB;
/** The first three bytes of every header. Its last two are the length of the rest. */
export const RECORD_MARK = 0x170303;
export const ContentType = { handshake: 22, data: 23 } as const;
/** The handshake message after which its sender uses its next key, and wants no answer. */
export const KEY_UPDATE: Buffer = Buffer.of(24, 0, 0, 1, 0);

/** Calls pass plain addresses, which cost less than buffers. The buffer must stay referenced meanwhile. */
export function addressOf(bytes: Buffer): number {
  return Number(koffi.address(bytes));
}

/** What each call needs besides the record: the nonce, the type's byte, and a count that is not used. */
const work: Buffer = Buffer.allocUnsafeSlow(20);
const workView = new DataView(work.buffer, work.byteOffset);
const TYPE_AT = NONCE_SIZE;
const [nonceAddress, typeAddress, countAddress] = [addressOf(work), addressOf(work) + TYPE_AT, addressOf(work) + 16];

/** HKDF-Expand-Label (RFC 8446, 7.1), for at most one block. */
function derive(secret: Buffer, label: string, length: number): Buffer {
  const name = Buffer.from(`tls13 ${label}`);
  const info = Buffer.concat([Buffer.of(0, length, name.length), name, Buffer.of(0, 1)]);
  return createHmac('sha256', secret).update(info).digest().subarray(0, length);
}

/** AES-128-GCM for the records of one direction. Unlike `SSL_read` and `SSL_write`, it copies nothing. */
export class RecordCipher {
  readonly #encrypts: number;
  #context = 0;
  #secret: Buffer;
  #iv: [number, number, number] = [0, 0, 0];
  /** The number of the next record under this key. */
  sequence = 0;

  constructor(secret: Buffer, direction: 'sending' | 'receiving') {
    this.#secret = secret;
    this.#encrypts = Number(direction === 'sending');
    this.#context = newContext();
    this.#takeKey();
  }

  updateKey(): void {
    this.#secret = derive(this.#secret, 'traffic upd', SECRET_SIZE);
    this.#takeKey();
  }

  /** Completes the record whose header is at `record`. */
  seal(record: number, content: number, length: number, type: number): void {
    work[TYPE_AT] = type;
    const context = this.#begin(record);
    const body = record + RECORD_HEADER_SIZE;
    this.sequence++;
    const isSealed =
      update(context, body, countAddress, content, length) &&
      update(context, body + length, countAddress, typeAddress, 1) &&
      finish(context, body + length + 1, countAddress) &&
      control(context, GET_TAG, TAG_SIZE, body + length + 1);
    if (!isSealed) throw lastTlsError();
  }

  /**
   * Decrypts all but the last byte to `content`, and returns that byte. The caller moves `sequence` on. A forged record
   * throws, but only after `content` has been written.
   */
  open(record: number, content: number, length: number): number {
    const context = this.#begin(record);
    const body = record + RECORD_HEADER_SIZE;
    const isGenuine =
      update(context, content, countAddress, body, length) &&
      update(context, typeAddress, countAddress, body + length, 1) &&
      control(context, SET_TAG, TAG_SIZE, body + length + 1) &&
      finish(context, content, countAddress);
    if (!isGenuine) throw new Error('a record was changed on its way', { cause: lastTlsError() });
    return work[TYPE_AT] as number;
  }

  free(): void {
    freeContext(this.#context);
    this.#context = 0;
  }

  #takeKey(): void {
    const iv = derive(this.#secret, 'iv', NONCE_SIZE);
    this.#iv = [iv.readInt32BE(0), iv.readInt32BE(4), iv.readInt32BE(8)];
    this.sequence = 0;
    const key = derive(this.#secret, 'key', KEY_SIZE);
    if (!this.#context || !init(this.#context, aes128Gcm(), null, key, 0, this.#encrypts)) throw lastTlsError();
  }

  #begin(record: number): number {
    const context = this.#context;
    if (!context) throw new Error('the lane is closed');
    workView.setInt32(0, this.#iv[0]);
    workView.setInt32(4, this.#iv[1] ^ Math.floor(this.sequence / 2 ** 32));
    workView.setInt32(8, this.#iv[2] ^ this.sequence);
    const hasBegun =
      init(context, null, null, null, nonceAddress, this.#encrypts) &&
      update(context, 0, countAddress, record, RECORD_HEADER_SIZE);
    if (!hasBegun) throw lastTlsError();
    return context;
  }
}
