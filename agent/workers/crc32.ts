import { crc32 as bundledCrc32 } from '@node-rs/crc32';
import koffi from 'koffi';

/** As in node:zlib: the CRC-32 of some earlier bytes and then `bytes`, from that of the earlier ones. */
type Crc32 = (bytes: Uint8Array, earlier?: number) => number;

/** Intel's ISA-L, if the host has it. It has been tried on x86-64 only. */
function loadIsal(): Crc32 | undefined {
  if (process.arch !== 'x64') return undefined;
  try {
    const sum = koffi.load('libisal.so.2').func('uint32_t crc32_gzip_refl(uint32_t, const void *, uint64_t)');
    return (bytes, earlier = 0): number => sum(earlier, bytes, bytes.length);
  } catch {
    return undefined;
  }
}

const isalCrc32: Crc32 | undefined = loadIsal();
export const usesIsal: boolean = isalCrc32 !== undefined;

/** Both are over twice as fast as node:zlib's. Only ISA-L uses AVX-512, which doubles that again. */
export const crc32: Crc32 = isalCrc32 ?? bundledCrc32;
