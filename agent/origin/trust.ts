import { readFileSync } from 'node:fs';
import { createSecureContext, getCACertificates, type SecureContext } from 'node:tls';
import { TRUST_VARIABLES } from './origin.ts';

/** Debian's and Red Hat's. A Node that links another OpenSSL, such as conda-forge's, has a system store of its own. */
const HOST_BUNDLES = ['/etc/ssl/certs/ca-certificates.crt', '/etc/ssl/certs/ca-bundle.crt'];
const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;

let context: SecureContext | undefined;
let cure: string | undefined;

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

/** Node passes over a file that it cannot use, so its user would be told to do what they think they have done. */
export function cureForDistrust(): string {
  if (cure) return cure;
  const useless = TRUST_VARIABLES.find((name) => process.env[name] && certificatesIn(process.env[name]).length === 0);
  cure = useless
    ? `${useless} names a file that cannot be read or holds no PEM certificate. Correct that, and mount again.`
    : "Add its authority to the system's store, or name it in NODE_EXTRA_CA_CERTS.";
  return cure;
}
