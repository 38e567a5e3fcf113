import signUtils from 'ali-oss/lib/common/signUtils.js';
import type { Call } from '../address.ts';
import type { Dialect, Stamp } from './dialect.ts';

function signedHeaders({ date, token }: Stamp): Record<string, string> {
  return {
    'x-oss-content-sha256': 'UNSIGNED-PAYLOAD',
    'x-oss-date': date,
    ...(token && { 'x-oss-security-token': token }),
  };
}

export function ossDialect(bucket: string, region: string): Dialect {
  return {
    encodesTokens: true,
    hasStatistics: true,

    signature({ method, key, query = {} }: Call, stamp: Stamp, secret: string): string {
      const canonical = signUtils.getCanonicalRequest(
        method,
        { headers: signedHeaders(stamp), queries: query },
        bucket,
        key,
      );
      const stringToSign = signUtils.getStringToSign(region, stamp.date, canonical);
      return signUtils.getSignatureV4(secret, stamp.date.slice(0, 8), region, stringToSign);
    },

    headers(stamp: Stamp, signature: string): Record<string, string> {
      const credential = signUtils.getCredential(stamp.date.slice(0, 8), region, stamp.accessKeyId);
      return {
        ...signedHeaders(stamp),
        authorization: `OSS4-HMAC-SHA256 Credential=${credential},Signature=${signature}`,
      };
    },
  };
}
