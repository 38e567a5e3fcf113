import aws4 from 'aws4';
import { type Address, type Call, pathOf } from '../address.ts';
import type { Dialect, Stamp } from './dialect.ts';

/** In the sorted order that `SignedHeaders` needs. */
function signedHeaders({ date, token }: Stamp): Record<string, string> {
  return {
    'x-amz-content-sha256': 'UNSIGNED-PAYLOAD',
    'x-amz-date': date,
    ...(token && { 'x-amz-security-token': token }),
  };
}

export function s3Dialect(address: Address, region: string): Dialect {
  return {
    encodesTokens: false,
    hasStatistics: false,

    signature(call: Call, stamp: Stamp, secret: string): string {
      const headers = { host: address.host, ...signedHeaders(stamp) };
      const signer = new aws4.RequestSigner(
        { service: 's3', region, method: call.method, path: pathOf(address, call), headers },
        { accessKeyId: stamp.accessKeyId, secretAccessKey: secret },
      );
      signer.prepareRequest();
      return signer.signature();
    },

    headers(stamp: Stamp, signature: string): Record<string, string> {
      const headers = signedHeaders(stamp);
      const credential = `${stamp.accessKeyId}/${stamp.date.slice(0, 8)}/${region}/s3/aws4_request`;
      const names = ['host', ...Object.keys(headers)].join(';');
      return {
        ...headers,
        authorization: `AWS4-HMAC-SHA256 Credential=${credential}, SignedHeaders=${names}, Signature=${signature}`,
      };
    },
  };
}
