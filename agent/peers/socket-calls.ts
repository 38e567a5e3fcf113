import type { Socket } from 'node:net';
import { constants } from 'node:os';
import koffi from 'koffi';
import { fcntl, lastSystemError, libc } from '../libc.ts';
import { KiB } from '../units.ts';

const recv = libc.func('long recv(int fd, _Out_ uint8_t *buffer, size_t length, int flags)');
const setsockopt = libc.func('int setsockopt(int fd, int level, int name, const void *value, uint32_t length)');
const getsockopt = libc.func(
  'int getsockopt(int fd, int level, int name, _Out_ uint8_t *value, _Inout_ uint32_t *length)',
);

const MSG_PEEK = 0x2;
const MSG_DONTWAIT = 0x40;
const F_DUPFD_CLOEXEC = 1030;
const IPPROTO_TCP = 6;
const TCP_CONGESTION = 13;
const TCP_NOTSENT_LOWAT = 25;
/** The kernel's `TCP_CA_NAME_MAX`. */
const ALGORITHM_NAME_BYTES = 16;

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

/**
 * A lane's share of a link changes from stripe to stripe, and BBR, which paces by its past share, was measured to
 * leave links idle. Any other choice of the machine's stands, as does BBR where CUBIC is not allowed.
 */
function replaceBbr(fd: number): void {
  const name = Buffer.alloc(ALGORITHM_NAME_BYTES);
  getsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, name, [name.length]);
  const cubic = Buffer.from('cubic');
  if (name.toString().startsWith('bbr')) setsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, cubic, cubic.length);
}

export function tuneForSending(socket: Socket): void {
  const fd = descriptorOf(socket);
  setsockopt(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, Int32Array.of(UNSENT_BYTES), Int32Array.BYTES_PER_ELEMENT);
  replaceBbr(fd);
}

/** Takes the connection away from a socket that has read nothing, as a descriptor of the caller's own. */
export function detachDescriptor(socket: Socket): number {
  const copy: number = fcntl(descriptorOf(socket), F_DUPFD_CLOEXEC, 0);
  const error = copy < 0 ? lastSystemError('fcntl') : undefined;
  socket.destroy();
  if (error) throw error;
  return copy;
}
