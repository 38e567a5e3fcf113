import { readFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';

const parent = dirname(import.meta.dirname);

/** The directory that holds package.json, whether this file runs as source or from dist/. */
export const PACKAGE_ROOT: string = basename(parent) === 'dist' ? dirname(parent) : parent;

export interface Manifest {
  readonly name: string;
  readonly version: string;
  readonly description: string;
  readonly license: string;
  readonly files: readonly string[];
}

export function readManifest(root: string = PACKAGE_ROOT): Manifest {
  return JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
}
