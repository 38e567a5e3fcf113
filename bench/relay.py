"""A FUSE file that does nothing but pass a plain TCP stream on, to show what the kernel's part of a peer read costs.

It answers each read with the stream's next bytes, out of one buffer, and checks nothing. Any name is that file.
Usage: relay.py PORT SIZE MOUNT_POINT
"""
import ctypes
import errno
import os
import socket
import stat
import struct
import sys

LOOKUP, FORGET, GETATTR, OPEN, READ, RELEASE, INIT, BATCH_FORGET = 1, 2, 3, 14, 15, 18, 26, 42
ASYNC_READ, MAX_PAGES = 1 << 0, 1 << 22
READ_ONLY = 1
ROOT, FILE = 1, 2
VALID_SECONDS = 3600
BODY = 40

port, size, mount_point = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
fuse = os.open('/dev/fuse', os.O_RDWR)
options = f'fd={fuse},rootmode=40000,user_id=0,group_id=0'.encode()
if ctypes.CDLL(None, use_errno=True).mount(b'relay', mount_point.encode(), b'fuse', READ_ONLY, options) != 0:
    sys.exit(os.strerror(ctypes.get_errno()))


def attributes(node: int) -> bytes:
    mode = stat.S_IFDIR | 0o555 if node == ROOT else stat.S_IFREG | 0o444
    return struct.pack('<2Q44x2I20x', node, size, mode, 1)


def reply(unique: int, body=b'', error: int = 0) -> None:
    os.writev(fuse, [struct.pack('<IiQ', 16 + len(body), -error, unique), body])


request = bytearray(8192)
block = memoryview(bytearray(1 << 20))
stream = None
while True:
    try:
        os.readv(fuse, [request])
    except OSError:
        sys.exit()
    opcode, unique, node = struct.unpack_from('<IQQ', request, 4)
    if opcode == READ:
        length, = struct.unpack_from('<I', request, BODY + 16)
        stream = stream or socket.create_connection(('127.0.0.1', port))
        reply(unique, block[:stream.recv_into(block, length, socket.MSG_WAITALL)])
    elif opcode == INIT:
        # Protocol 7.31, with the agent's limits: 1,024 requests in the background, of 256 pages each.
        reply(unique, struct.pack('<4I2H2IH34x', 7, 31, 1 << 30, ASYNC_READ | MAX_PAGES, 1024, 1024, 4096, 0, 256))
    elif opcode == LOOKUP:
        reply(unique, struct.pack('<4Q8x', FILE, 0, VALID_SECONDS, VALID_SECONDS) + attributes(FILE))
    elif opcode == GETATTR:
        reply(unique, struct.pack('<Q8x', VALID_SECONDS) + attributes(node))
    elif opcode == OPEN:
        reply(unique, bytes(16))
    elif opcode == RELEASE:
        stream = None
        reply(unique)
    elif opcode not in (FORGET, BATCH_FORGET):
        reply(unique, error=errno.ENOSYS)
