import { readFile } from 'node:fs/promises';
import { runOrThrow } from '../run.ts';

export interface Certificate {
  readonly key: string;
  readonly cert: string;
  /** For `NODE_EXTRA_CA_CERTS`. */
  readonly caFile: string;
}

/** A self-signed certificate for loopback, made in `dir` and good for a day. */
export async function makeCertificate(dir: string): Promise<Certificate> {
  const [keyFile, caFile] = [`${dir}/key.pem`, `${dir}/cert.pem`];
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=local-bucket';
  const names = 'subjectAltName=IP:127.0.0.1,IP:::1,DNS:localhost';
  await runOrThrow('openssl', [...request.split(' '), '-addext', names, '-keyout', keyFile, '-out', caFile]);
  return { key: await readFile(keyFile, 'utf8'), cert: await readFile(caFile, 'utf8'), caFile };
}
