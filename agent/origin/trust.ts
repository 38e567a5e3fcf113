import { readFileSync } from 'node:fs';
import { createSecureContext, getCACertificates, type SecureContext } from 'node:tls';

/** Debian's and Red Hat's. A Node that links another OpenSSL, such as conda-forge's, has a system store of its own. */
const HOST_BUNDLES = ['/etc/ssl/certs/ca-certificates.crt', '/etc/ssl/certs/ca-bundle.crt'];
const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;

let context: SecureContext | undefined;

function certificatesIn(bundle: string): string[] {
  try {
    return readFileSync(bundle, 'latin1').match(CERTIFICATE) ?? [];
  } catch {
    return [];
  }
}

/** Node's roots with NODE_EXTRA_CA_CERTS, and the system's store with SSL_CERT_FILE. Parsed once a thread. */
export function trustedContext(): SecureContext {
  if (context) return context;
  const certificates = [
    ...getCACertificates('default'),
    ...getCACertificates('system'),
    ...HOST_BUNDLES.flatMap(certificatesIn),
  ];
  context = createSecureContext({ ca: [...new Set(certificates.map((text) => text.trim()))] });
  return context;
}
