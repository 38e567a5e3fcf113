import { extname } from 'node:path';
import type { AgentConfig, MountConfig } from '../agent.ts';
import type { Options } from '../options/table.ts';
import type { KnownCredentials } from '../origin/credentials/forms.ts';
import type { OriginSettings } from '../origin/origin.ts';
import type { Failure } from './failure.ts';

/** After an upgrade an old supervisor runs a new server. Raise this when they could misread each other. */
export const SERVER_PROTOCOL_VERSION = 1;

/** The server's end of the socket that carries `/dev/fuse` descriptors. It follows the standard three and Node's IPC. */
export const DESCRIPTOR_SOCKET_FD = 4;

/** Often enough to notice a dead server within a second, and rare enough to cost nothing. */
export const HEARTBEAT_MS = 500;

export type ServerCall =
  /** Always first. Opens the log and loads the code, but takes no port or directory. */
  | { method: 'load'; version: number; agentId: string; logFile: string; logLevel: string }
  | { method: 'check'; origin: OriginSettings; prefixes: readonly string[] }
  | { method: 'start'; config: AgentConfig; inherited: KnownCredentials | undefined }
  /** The descriptor is sent just before. `afterKill`: the last server did not end by a fault of its own. */
  | { method: 'serve'; mount: MountConfig; device: string; afterKill: boolean }
  | { method: 'retune'; options: Options }
  /** `isLast`: no other server will follow. An older supervisor does not say. */
  | { method: 'stop'; isLast?: boolean };

export type ServerMessage =
  | { type: 'reply'; id: number; failure?: Failure }
  | { type: 'heartbeat' }
  | { type: 'warning'; text: string }
  /** Secret: the supervisor holds them for a successor, and never logs or stores them. */
  | { type: 'credentials'; known: KnownCredentials }
  /** A mount has ended. */
  | { type: 'ended' }
  /** It got SIGTERM or SIGINT. */
  | { type: 'terminate' };

/** Which installation a serving process runs from. */
export interface Installation {
  readonly node: string;
  readonly serverEntry: string;
}

/** An entry point beside this file, whether compiled or not. */
export function entryPoint(name: string): string {
  return `${import.meta.dirname}/${name}${extname(import.meta.filename)}`;
}

export const THIS_INSTALLATION: Installation = { node: process.execPath, serverEntry: entryPoint('server-main') };
