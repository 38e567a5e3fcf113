import koffi from 'koffi';
import { hungUp } from '../wire.ts';

/** The running Node, which exports its OpenSSL to addons. Each module declares the functions that it uses. */
export const openssl: ReturnType<typeof koffi.load> = koffi.load(null);

const firstError = openssl.func('ulong ERR_peek_error()');
const reasonOf = openssl.func('const char *ERR_reason_error_string(ulong error)');
export const clearErrors: () => void = openssl.func('void ERR_clear_error()');

/** Why a call has just failed. Leaves this thread's queue of errors empty, as `node:tls` shares it. */
export function lastTlsError(): Error {
  const reason: string | null = reasonOf(firstError());
  clearErrors();
  return reason ? new Error(`TLS: ${reason}`) : hungUp();
}
