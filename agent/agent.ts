import type { Options } from './options/table.ts';
import type { OriginSettings } from './origin/origin.ts';

/** What the supervisor tells a serving process. Plain JSON. */
export interface AgentConfig {
  /** Every option by its name in the table, with defaults filled in and paths absolute. */
  readonly options: Options;
  readonly origin: OriginSettings;
  /** The memory tier's directory: private, on a tmpfs, and kept until the last unmount. */
  readonly memoryTierDir: string;
  /** Private, and kept until the last unmount. */
  readonly stateDir: string;
  readonly logFile: string;
  readonly supervisorPid: number;
  /** `true` after a crash: mounts are waiting, so a port or a directory that fails is retried, never fatal. */
  readonly recovering: boolean;
}

export interface MountConfig {
  readonly mountPoint: string;
  /** Empty, or ends in `/`. */
  readonly prefix: string;
  /** This mount's own options. They differ from the agent's only where mounts that share an agent may differ. */
  readonly options: Options;
  /** Private, on a tmpfs, and kept until this mount ends: what the next serving process needs to take over. */
  readonly stateDir: string;
  /** The Unix socket on which the management routes are served for this mount. */
  readonly apiSocket: string;
}

export interface ServedMount {
  /** Resolves when the kernel has ended the connection and the mount's resources are freed. */
  readonly ended: Promise<void>;
}

/** The serving process, as its link to the supervisor sees it. */
export interface Agent {
  /** Serves a mounted, non-blocking `/dev/fuse` descriptor, whether new or left by an earlier serving process. */
  serve(mount: MountConfig, fuseFd: number): Promise<ServedMount>;
  /** Applies the options that the table marks as live: capacities, the traffic limit and the log level. */
  retune(options: Options): Promise<void>;
  /** Call at each heartbeat. `false` while a worker thread that has jobs does not answer. */
  isResponsive(): boolean;
  /** The kernel's unanswered requests on all mounts, each as the same object for as long as it waits. */
  waitingRequests(): object[];
  /**
   * Flushes the indexes and frees ports and cache directories, within a few seconds. Mounts stay as they are.
   * `isLast`: no serving process will follow to carry on with the warm-ups, so they fail.
   */
  stop(isLast: boolean): Promise<void>;
}
