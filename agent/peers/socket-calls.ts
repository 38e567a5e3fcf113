import type { Socket } from 'node:net';
import { constants } from 'node:os';
import koffi from 'koffi';
import { lastSystemError, libc } from '../libc.ts';
import { KiB } from '../units.ts';

const recv = libc.func('long recv(int fd, _Out_ uint8_t *buffer, size_t length, int flags)');
const fcntl = libc.func('int fcntl(int fd, int command, ...)');
const setsockopt = libc.func('int setsockopt(int fd, int level, int name, const void *value, uint32_t length)');

const MSG_PEEK = 0x2;
const MSG_DONTWAIT = 0x40;
const F_DUPFD_CLOEXEC = 1030;
const IPPROTO_TCP = 6;
const TCP_NOTSENT_LOWAT = 25;

/**
 * The kernel would take megabytes more than the network has, which would hide a full link from the backlog that
 * redirects go by, and put urgent frames behind them. Bytes in flight do not count, so fast links stay full.
 */
const UNSENT_BYTES = 512 * KiB;

function descriptorOf(socket: Socket): number {
  return (socket as Socket & { _handle: { fd: number } | null })._handle?.fd ?? -1;
}

/** The first byte that a paused socket has received, left in place. */
export function peekByte(socket: Socket): number | 'not yet' | 'closed' {
  const byte = Buffer.alloc(1);
  const count = Number(recv(descriptorOf(socket), byte, 1, MSG_PEEK | MSG_DONTWAIT));
  if (count < 0 && koffi.errno() === constants.errno.EAGAIN) return 'not yet';
  return count === 1 ? byte.readUInt8(0) : 'closed';
}

/** Takes a paused socket's connection away from this thread, as a descriptor on which a worker can send file data. */
export function detachDescriptor(socket: Socket): number {
  const fd = descriptorOf(socket);
  setsockopt(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, Int32Array.of(UNSENT_BYTES), Int32Array.BYTES_PER_ELEMENT);
  const copy: number = fcntl(fd, F_DUPFD_CLOEXEC, 'int', 0);
  if (copy < 0) throw lastSystemError('fcntl');
  socket.destroy();
  return copy;
}
