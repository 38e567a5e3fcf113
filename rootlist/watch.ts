import type { Logger } from 'pino';
import { messageOf } from '../agent/errors.ts';
import { endsMidLine, type Reading } from './half-written.ts';
import { describePlace, digestOf, type Member } from './member.ts';
import { isOpenForWriting } from './open-for-writing.ts';
import { parseRootlistFile, readRootlistText } from './read.ts';

/** The file is read, not watched: inotify misses swapped links and network file systems, and mtimes can be kept. */
const POLL_MS = 500;
/**
 * How long a list that drops or alters a member must stay the same, since it may be the first part of a longer one.
 * With a poll on either side, this keeps within the 5 s promised for a reload.
 */
const SETTLE_MS = 2900;

type RootlistListener = (members: readonly Member[]) => void;

function onlyAdds(next: Reading, good: Reading): boolean {
  const places = new Set(next.members.map(describePlace));
  return good.members.every((member) => places.has(describePlace(member)));
}

function differ(a: readonly Member[], b: readonly Member[]): boolean {
  return JSON.stringify(a) !== JSON.stringify(b);
}

/** The last good state of a rootlist file. */
export class RootlistWatcher {
  /** Why the file as it now stands was not taken. */
  problem: string | undefined;
  readonly #path: string;
  readonly #log: Logger;
  readonly #listeners: RootlistListener[] = [];
  readonly #timer: NodeJS.Timeout;
  #good: Reading;
  #digest: string;
  #candidate: { readonly reading: Reading; readonly digest: string; readonly dueAt: number } | undefined;
  /** The text of the latest poll, so that an unchanged file is not parsed again. */
  #seen: string | undefined;
  #closed = false;

  constructor(path: string, first: Reading, log: Logger) {
    this.#path = path;
    this.#log = log;
    this.#good = first;
    this.#seen = first.text;
    this.#digest = digestOf(first.members);
    this.#timer = setTimeout(() => this.#poll(), POLL_MS).unref();
  }

  get members(): readonly Member[] {
    return this.#good.members;
  }

  /** Listeners hear of every change to the entries, also of one that keeps the digest. */
  onChange(listener: RootlistListener): void {
    this.#listeners.push(listener);
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
  }

  async #poll(): Promise<void> {
    let text: string | undefined;
    try {
      text = await readRootlistText(this.#path);
      if (this.#closed) return;
      if (text !== this.#seen) this.#consider(text);
      if (this.#candidate && performance.now() >= this.#candidate.dueAt) {
        // The candidate outlives a failure here, since the same text would not be considered again.
        await this.#settle(this.#candidate.reading).catch((error) => this.#report(messageOf(error)));
      }
    } catch (error) {
      this.#candidate = undefined;
      this.#report(messageOf(error));
    }
    this.#seen = text;
    if (!this.#closed) this.#timer.refresh();
  }

  #consider(text: string): void {
    const reading = { text, members: parseRootlistFile(this.#path, text) };
    if (text !== this.#good.text && endsMidLine(reading, this.#good)) {
      const where = `Rootlist ${this.#path}, line ${text.split('\n').length}`;
      throw new Error(`${where}: the entry looks cut short. Finish it, or end it with a line break if it is right.`);
    }
    const digest = digestOf(reading.members);
    const wait = digest === this.#digest ? 0 : onlyAdds(reading, this.#good) ? POLL_MS / 2 : SETTLE_MS;
    // A generator that rewrites the same members with a new time stamp must not put the change off for ever.
    const dueAt = this.#candidate?.digest === digest ? this.#candidate.dueAt : performance.now() + wait;
    this.#candidate = { reading, digest, dueAt };
  }

  async #settle(reading: Reading): Promise<void> {
    if (!onlyAdds(reading, this.#good)) {
      if (await isOpenForWriting(this.#path)) {
        const where = `Rootlist ${this.#path}, line ${reading.text.split('\n').length}`;
        this.#report(`${where}: the file is still being written. It is taken once its writer closes it.`);
        return;
      }
      // The writer may have finished and gone since the poll. A new time stamp alone changes nothing.
      const latest = parseRootlistFile(this.#path, await readRootlistText(this.#path));
      if (differ(latest, reading.members)) return;
    }
    if (!this.#closed) this.#take(reading);
  }

  #take(reading: Reading): void {
    const previous = this.members;
    const changed = differ(reading.members, previous);
    this.#good = changed ? reading : { text: reading.text, members: previous };
    this.#candidate = undefined;
    this.problem = undefined;
    if (!changed) return;
    this.#digest = digestOf(reading.members);
    this.#log.info({ members: reading.members.length, digest: this.#digest }, 'The rootlist changed');
    for (const listener of this.#listeners) listener(reading.members);
  }

  #report(problem: string): void {
    if (problem !== this.problem) this.#log.warn(`${problem} The last good list stays in force.`);
    this.problem = problem;
  }
}

/** Fails if the file is not good now, as there is no earlier list to keep. */
export async function watchRootlist(path: string, log: Logger): Promise<RootlistWatcher> {
  const text = await readRootlistText(path);
  return new RootlistWatcher(path, { text, members: parseRootlistFile(path, text) }, log);
}
