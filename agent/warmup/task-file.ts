import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Level } from 'level';
import type { Logger } from 'pino';
import * as v from 'valibot';
import { TaskSchema } from './task.ts';

/** A release with another format starts a directory of its own. */
const DIRECTORY = 'warmup-tasks-1';

/** `own`: this node runs the task. An address cannot tell, since role 2 nodes may share one. */
const SavedSchema = v.object({ task: TaskSchema, own: v.boolean() });
export type Saved = v.InferOutput<typeof SavedSchema>;

/** Keeps tasks for the next serving process. A failure costs only that, so it is logged and never thrown. */
export class TaskFile {
  readonly #path: string;
  readonly #log: Logger;
  #database: Level<string, string> | undefined;
  #latest: Promise<void> = Promise.resolve();

  constructor(stateDir: string, log: Logger) {
    this.#path = join(stateDir, DIRECTORY);
    this.#log = log;
  }

  async read(): Promise<Saved[]> {
    const saved: Saved[] = [];
    if (!existsSync(this.#path)) return saved;
    await this.#inTurn(async (database) => {
      for (const text of await database.values().all()) saved.push(v.parse(SavedSchema, JSON.parse(text)));
    });
    return saved;
  }

  write(saved: Saved): void {
    void this.#inTurn((database) => database.put(saved.task.id, JSON.stringify(saved)));
  }

  remove(id: string): void {
    void this.#inTurn((database) => database.del(id));
  }

  flushed(): Promise<void> {
    return this.#latest;
  }

  async close(): Promise<void> {
    await this.#latest;
    await this.#database?.close();
  }

  #inTurn(step: (database: Level<string, string>) => Promise<void>): Promise<void> {
    this.#latest = this.#latest
      .then(async () => {
        this.#database ??= new (await import('level')).Level(this.#path);
        await step(this.#database);
      })
      .catch((err) => this.#log.warn({ err, path: this.#path }, 'Warm-up tasks may not outlive a restart'));
    return this.#latest;
  }
}
