import { access, constants, mkdir, open, readdir, rename, rm, stat } from 'node:fs/promises';
import { MiB } from '../units.ts';
import { AgentHome } from './agent-home.ts';
import { runtimeDir, USER_ID } from './runtime-dir.ts';

/** Days of ordinary logging. One older file is kept, so an agent's log takes about twice this. */
const MAX_FILE_BYTES = 8 * MiB;
/** What may wait in memory for a slow disk. Lines beyond it are counted and dropped. */
const MAX_WAITING_BYTES = MiB;
/** Enough to look into a failure after some remounts. */
const KEPT_ENDED_LOGS = 20;

/** A log of bounded size that never makes its writer wait. Both of an agent's processes append to the same one. */
export class LogFile {
  readonly #path: string;
  readonly #maxBytes: number;
  #waiting = '';
  #dropped = 0;
  #writing: Promise<void> | undefined;

  constructor(path: string, maxBytes: number = MAX_FILE_BYTES) {
    this.#path = path;
    this.#maxBytes = maxBytes;
  }

  write(line: string): void {
    if (this.#waiting.length + line.length > MAX_WAITING_BYTES) this.#dropped++;
    else this.#waiting += line;
    this.#writing ??= this.#drain();
  }

  async flushed(): Promise<void> {
    await this.#writing;
  }

  async #drain(): Promise<void> {
    do {
      const note = { level: 'warn', time: new Date(), dropped: this.#dropped, msg: 'Log lines were dropped.' };
      const text = this.#waiting + (this.#dropped > 0 ? `${JSON.stringify(note)}\n` : '');
      this.#waiting = '';
      this.#dropped = 0;
      // A full or failed log disk must not cost a read, and there is nowhere else to report it.
      await this.#append(text).catch(() => {});
    } while (this.#waiting !== '');
    this.#writing = undefined;
  }

  /** Opens the file each time, as the other process or logrotate may have moved it. */
  async #append(text: string): Promise<void> {
    await using file = await open(this.#path, 'a', 0o600);
    await file.appendFile(text);
    const { size, ino } = await file.stat();
    if (size >= this.#maxBytes && (await stat(this.#path)).ino === ino) await rename(this.#path, `${this.#path}.1`);
  }
}

async function writableDirectory(path: string): Promise<string> {
  await mkdir(path, { recursive: true, mode: 0o700 });
  await access(path, constants.W_OK);
  return path;
}

async function pruneEndedLogs(dir: string): Promise<void> {
  const ended: { path: string; changedMs: number }[] = [];
  for (const name of await readdir(dir)) {
    const id = /-([0-9a-f]{12})\.log(\.1)?$/.exec(name)?.[1];
    const stats = await stat(`${dir}/${name}`).catch(() => undefined);
    if (id && stats && !new AgentHome(id).isAlive()) ended.push({ path: `${dir}/${name}`, changedMs: stats.mtimeMs });
  }
  ended.sort((a, b) => b.changedMs - a.changedMs);
  for (const { path } of ended.slice(KEPT_ENDED_LOGS)) await rm(path, { force: true });
}

/** Names a new agent's log, and removes the oldest logs of agents that have ended. */
export async function chooseLogFile(bucket: string, agentId: string): Promise<string> {
  const system = USER_ID === 0 ? await writableDirectory('/var/log/efc-agent').catch(() => undefined) : undefined;
  const dir = system ?? (await writableDirectory(`${runtimeDir()}/logs`));
  await pruneEndedLogs(dir);
  return `${dir}/${bucket}-${agentId}.log`;
}
