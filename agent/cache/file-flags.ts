import { constants } from 'node:fs';

/** For each open of a cache file: never follow a link, wait on a pipe or spend a write on the access time. */
export const COMMON_FLAGS: number = constants.O_NOFOLLOW | constants.O_NONBLOCK | constants.O_NOATIME;
export const CREATE_FLAGS: number = constants.O_RDWR | constants.O_CREAT | constants.O_EXCL | COMMON_FLAGS;
export const FILE_MODE = 0o600;
