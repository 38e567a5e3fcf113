// Has Node's sockets try given addresses in turn, and tells afterwards which of them failed.
import { isIP, type LookupFunction, type Socket } from 'node:net';

/** Node's own 250 ms gives up on an address that is merely far, or whose first packet was lost. */
export const ATTEMPT_MS = 1500;

/** `find` takes the place of the system's resolver. */
export function lookupBy(find: () => Promise<readonly string[]>): LookupFunction {
  return (_name, _options, callback): void => {
    find().then(
      (addresses) =>
        callback(
          null,
          addresses.map((address) => ({ address, family: isIP(address) })),
        ),
      (error: NodeJS.ErrnoException) => callback(error, []),
    );
  };
}

/** The addresses that a socket passed over, and with `isSilent` its last one too. None if it had no choice. */
export function failedAddresses(socket: Socket, isSilent: boolean): string[] {
  const attempts: string[] | undefined = socket.autoSelectFamilyAttemptedAddresses;
  return (attempts ?? []).slice(0, isSilent ? undefined : -1).map((attempt) => attempt.replace(/:\d+$/, ''));
}
