// Parts of libraries that are imported alone, because the whole of each is slow to load.

declare module 'ali-oss/lib/common/signUtils.js' {
  const signUtils: {
    getCanonicalRequest(
      method: string,
      request: { headers: Record<string, string>; queries: Record<string, string | null> },
      bucket: string,
      key: string,
    ): string;
    getStringToSign(region: string, date: string, canonicalRequest: string): string;
    getSignatureV4(secret: string, day: string, region: string, stringToSign: string): string;
    getCredential(day: string, region: string, accessKeyId: string): string;
  };
  export default signUtils;
}

declare module 'undici/lib/core/connect.js' {
  import type { Socket } from 'node:net';
  import type { buildConnector } from 'undici';
  export default function build(
    options: buildConnector.BuildOptions,
  ): (...call: Parameters<buildConnector.connector>) => Socket;
}

declare module 'undici/lib/dispatcher/pool.js' {
  export { Pool as default } from 'undici';
}
