import { randomBytes } from 'node:crypto';
import { mkdirSync, readFileSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { readlink, rm } from 'node:fs/promises';
import { EfcError, messageOf } from '../errors.ts';
import { detach } from './kernel-mount.ts';
import { Lock } from './locks.ts';
import { mountAt } from './mount-table.ts';
import { agentIdsIn, runtimeDir } from './runtime-dir.ts';

/** Raised when `AgentRecord` changes in a way that an older or newer command would misread. */
const RECORD_VERSION = 1;
export const TMPFS = '/dev/shm';

export interface MountRecord {
  readonly mountPoint: string;
  readonly source: string;
  readonly prefix: string;
  /** `MAJOR:MINOR`, which every bind mount of it has too. */
  readonly device: string;
  readonly apiSocket: string;
}

/** What commands need to know of a running agent. */
export interface AgentRecord {
  readonly supervisorPid: number;
  readonly logFile: string;
  /** What a mount must agree on to share this agent. `undefined` when it is not for sharing. */
  readonly terms: Readonly<Record<string, string>> | undefined;
  /** The ports and directories that it holds. */
  readonly claims: readonly string[];
  readonly mounts: readonly MountRecord[];
}

/** One agent's state. Both of its processes hold the lock named by its id, so a free lock means that both are gone. */
export class AgentHome {
  readonly id: string;
  readonly dir: string;
  readonly controlSocket: string;
  /** Known to its maker even if the link to it is cleaned away. */
  #tmpfsDir: string | undefined;

  constructor(id: string) {
    this.id = id;
    this.dir = `${runtimeDir()}/${id}`;
    this.controlSocket = `${this.dir}/control.sock`;
  }

  static all(): AgentHome[] {
    return agentIdsIn(runtimeDir()).map((id) => new AgentHome(id));
  }

  /** The lock comes first and the link before its target, so a crash at any point leaves only what `remove` finds. */
  static async create(): Promise<{ home: AgentHome; lock: Lock; tmpfsDir: string }> {
    const home = new AgentHome(randomBytes(6).toString('hex'));
    const lock = new Lock(home.id);
    lock.tryTake();
    // Anyone may write in /dev/shm, so the name is one that nobody can guess and take first.
    const tmpfsDir = `${TMPFS}/efc-agent-${randomBytes(12).toString('hex')}`;
    home.#tmpfsDir = tmpfsDir;
    try {
      mkdirSync(home.dir, 0o700);
      symlinkSync(tmpfsDir, `${home.dir}/tmpfs`);
      for (const dir of [`${home.dir}/state`, tmpfsDir, `${tmpfsDir}/memory`]) mkdirSync(dir, 0o700);
    } catch (error) {
      await home.remove();
      throw new EfcError(
        'UNAVAILABLE',
        `Cannot keep state (${messageOf(error)}). Make room there, or mount a tmpfs on it.`,
      );
    }
    return { home, lock, tmpfsDir };
  }

  isAlive(): boolean {
    using lock = new Lock(this.id);
    return lock.isHeldElsewhere();
  }

  /** `undefined` until the first mount is up, and for a record of another version. */
  readRecord(): AgentRecord | undefined {
    try {
      const record = JSON.parse(readFileSync(`${this.dir}/agent.json`, 'utf8'));
      return record.version === RECORD_VERSION ? record : undefined;
    } catch {
      return undefined;
    }
  }

  writeRecord(record: AgentRecord): void {
    writeFileSync(`${this.dir}/agent.json.new`, JSON.stringify({ version: RECORD_VERSION, ...record }));
    renameSync(`${this.dir}/agent.json.new`, `${this.dir}/agent.json`);
  }

  /** Removes the state and frees the memory tier. */
  async remove(): Promise<void> {
    const tmpfsDir = this.#tmpfsDir ?? (await readlink(`${this.dir}/tmpfs`).catch(() => undefined));
    // The memory tier is a mount of its own where the serving process could make one.
    if (tmpfsDir && mountAt(`${tmpfsDir}/memory`)) await detach(`${tmpfsDir}/memory`).catch(() => undefined);
    for (const dir of [tmpfsDir, this.dir]) if (dir) await rm(dir, { recursive: true, force: true, maxRetries: 3 });
  }
}

export interface LiveAgent {
  readonly home: AgentHome;
  readonly record: AgentRecord;
}

export function liveAgents(): LiveAgent[] {
  return AgentHome.all().flatMap((home) => {
    const record = home.readRecord();
    return record && home.isAlive() ? [{ home, record }] : [];
  });
}

/** Clears up after agents that were killed whole. */
export async function removeDeadHomes(): Promise<void> {
  for (const home of AgentHome.all()) if (!home.isAlive()) await home.remove();
}
