import koffi from 'koffi';
import { lastSystemError, libc } from '../libc.ts';

// Node passes only network handles between processes, so other descriptors go by SCM_RIGHTS.
const socketpair = libc.func('int socketpair(int domain, int type, int protocol, void *fds)');
const sendmsg = libc.func('long sendmsg(int fd, void *message, int flags)');
const recvmsg = libc.func('long recvmsg(int fd, void *message, int flags)');

const AF_UNIX = 1;
const SOCK_STREAM = 1;
const SOCK_CLOEXEC = 0x80000;
const SOL_SOCKET = 1;
const SCM_RIGHTS = 1;
const MSG_DONTWAIT = 0x40;
const MSG_NOSIGNAL = 0x4000;
const MSG_CMSG_CLOEXEC = 0x40000000;

// One buffer holds a struct msghdr and all that it points to, laid out for 64-bit Linux.
const IOVEC = 56;
const CONTROL = 72;
const DESCRIPTOR = CONTROL + 16;
const PAYLOAD = 96;

function emptyMessage(): Buffer {
  const message = Buffer.from(new ArrayBuffer(PAYLOAD + 1));
  const base = koffi.address(message);
  message.writeBigUInt64LE(base + BigInt(IOVEC), 16);
  message.writeBigUInt64LE(1n, 24);
  message.writeBigUInt64LE(base + BigInt(CONTROL), 32);
  message.writeBigUInt64LE(BigInt(PAYLOAD - CONTROL), 40);
  message.writeBigUInt64LE(base + BigInt(PAYLOAD), IOVEC);
  message.writeBigUInt64LE(1n, IOVEC + 8);
  return message;
}

export function socketPair(): [number, number] {
  const fds = Buffer.alloc(8);
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, fds) !== 0) throw lastSystemError('socketpair');
  return [fds.readInt32LE(0), fds.readInt32LE(4)];
}

export function sendDescriptor(socket: number, fd: number): void {
  const message = emptyMessage();
  message.writeBigUInt64LE(BigInt(DESCRIPTOR + 4 - CONTROL), CONTROL);
  message.writeInt32LE(SOL_SOCKET, CONTROL + 8);
  message.writeInt32LE(SCM_RIGHTS, CONTROL + 12);
  message.writeInt32LE(fd, DESCRIPTOR);
  if (sendmsg(socket, message, MSG_DONTWAIT | MSG_NOSIGNAL) < 0) throw lastSystemError('sendmsg');
}

/** Takes a descriptor that has already been sent. Never waits. */
export function receiveDescriptor(socket: number): number {
  const message = emptyMessage();
  if (recvmsg(socket, message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC) < 0) throw lastSystemError('recvmsg');
  if (message.readInt32LE(CONTROL + 12) !== SCM_RIGHTS) throw new Error('No descriptor arrived. Raise ulimit -n.');
  return message.readInt32LE(DESCRIPTOR);
}
