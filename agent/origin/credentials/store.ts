import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { messageOf } from '../../errors.ts';
import type { Credentials, KnownCredentials } from './forms.ts';
import { type CredentialSource, readCredentialFile } from './read-file.ts';

/** Polling sees every way of replacing a file, swapped links included, which inotify does not. */
const POLL_INTERVAL_MS = 2_000;
/** A file on a hung disk must not hold up a request. */
const RELOAD_WAIT_MS = 1_000;
/** The shortest STS token lasts 15 minutes, and renewers replace one well before its last five. */
const EXPIRY_WARNING_MS = 5 * 60_000;
/** A key that neither set may read must not make the two take turns without end. */
const FILE_RETRY_MS = 5_000;

const REFUSED_UPDATE =
  'The bucket refuses the credentials now in the file, so the previous ones are used. Correct the file.';

/** Inherited credentials came as JSON, which drops the fields that are `undefined`. */
function isSame(a: Credentials | undefined, b: Credentials): boolean {
  return JSON.stringify(a) === JSON.stringify(b);
}

/** The credentials in force: the file's, or the last good ones while the file is broken. */
export class CredentialStore {
  readonly #source: CredentialSource;
  readonly #bucket: string;
  readonly #log: Logger;
  readonly #timer: NodeJS.Timeout;
  readonly #warned = new Set<string>();
  #inFile: Credentials;
  #lastAccepted: Credentials | undefined;
  #refusedSince: number | undefined;
  #fileRetryAt = 0;
  #fileProblem: string | undefined;
  #reloading: Promise<void> | undefined;
  current: Credentials;

  static async open(source: CredentialSource, bucket: string, log: Logger): Promise<CredentialStore> {
    if (source.inherited) {
      const store = new CredentialStore(source, bucket, log, source.inherited);
      await store.reload();
      return store;
    }
    const { credentials, exposedPath } = await readCredentialFile(source, bucket);
    if (exposedPath) log.warn(`Every user can read the credential file ${exposedPath}. Run chmod 600 on it.`);
    const store = new CredentialStore(source, bucket, log, { inFile: credentials, lastAccepted: undefined });
    store.#warnOfExpiry();
    return store;
  }

  private constructor(source: CredentialSource, bucket: string, log: Logger, known: KnownCredentials) {
    this.#source = source;
    this.#bucket = bucket;
    this.#log = log;
    this.#inFile = known.inFile;
    this.#lastAccepted = isSame(known.lastAccepted, known.inFile) ? known.inFile : known.lastAccepted;
    this.current = known.inFile;
    this.#timer = setInterval(() => void this.reload(), POLL_INTERVAL_MS).unref();
    this.#report();
  }

  get problem(): string | undefined {
    return this.#fileProblem ?? (this.current === this.#inFile ? undefined : REFUSED_UPDATE);
  }

  reload(): Promise<void> {
    this.#reloading ??= this.#read().finally(() => {
      this.#reloading = undefined;
    });
    return Promise.race([this.#reloading, sleep(RELOAD_WAIT_MS, undefined, { ref: false })]);
  }

  accepted(used: Credentials): void {
    if (used !== this.current) return;
    if (used !== this.#lastAccepted) {
      this.#lastAccepted = used;
      this.#report();
    }
    this.#refusedSince = undefined;
    if (used !== this.#inFile) this.#warnOnce(REFUSED_UPDATE);
  }

  /**
   * Turns to the other set, if there are two: a half-written secret looks like a whole one, and a new key may take a
   * while to work. Returns for how many milliseconds nothing has been accepted.
   */
  refused(used: Credentials): number {
    if (used === this.current) {
      this.#refusedSince ??= performance.now();
      this.current = used === this.#inFile ? (this.#lastAccepted ?? used) : this.#inFile;
    }
    return this.#refusedSince === undefined ? 0 : performance.now() - this.#refusedSince;
  }

  /** The bucket knows `used`, but denies it a request. The previous set may have lost its rights to the file's. */
  forbidden(used: Credentials): void {
    if (used !== this.current) return;
    this.#refusedSince = undefined;
    if (used === this.#inFile || performance.now() < this.#fileRetryAt) return;
    this.#fileRetryAt = performance.now() + FILE_RETRY_MS;
    this.current = this.#inFile;
  }

  close(): void {
    clearInterval(this.#timer);
  }

  async #read(): Promise<void> {
    try {
      const { credentials } = await readCredentialFile(this.#source, this.#bucket);
      this.#fileProblem = undefined;
      if (!isSame(credentials, this.#inFile)) {
        this.#inFile = credentials;
        this.current = credentials;
        this.#refusedSince = undefined;
        this.#warned.clear();
        this.#report();
        this.#log.info({ path: this.#source.path }, 'Loaded new credentials');
      }
    } catch (error) {
      this.#fileProblem = messageOf(error);
      this.#warnOnce(`${this.#fileProblem} The last good credentials stay in use.`);
    }
    this.#warnOfExpiry();
  }

  #report(): void {
    this.#source.onChange?.({ inFile: this.#inFile, lastAccepted: this.#lastAccepted });
  }

  #warnOfExpiry(): void {
    const { expiresMs } = this.current;
    if (expiresMs === undefined || expiresMs - Date.now() > EXPIRY_WARNING_MS) return;
    const when = `${expiresMs > Date.now() ? 'expire' : 'expired'} at ${new Date(expiresMs).toISOString()}`;
    this.#warnOnce(`The credentials ${when}. Write fresh ones to ${this.#source.path}.`);
  }

  #warnOnce(message: string): void {
    if (!this.#warned.has(message)) this.#log.warn(message);
    this.#warned.add(message);
  }
}
