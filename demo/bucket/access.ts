import type { BucketRequest } from './request.ts';
import { ServiceError } from './service-error.ts';
import type { Credential, Settings } from './settings.ts';
import { ossSignature, s3Signature } from './signatures.ts';

/** Both services allow a quarter of an hour. */
const MAX_SKEW_MS = 15 * 60_000;

/** What a request says about its signer, in a header or in a signed URL. */
interface Claim {
  readonly credential: string;
  readonly signature: string;
  readonly timestamp: string;
  readonly headerNames: string;
  readonly token: string;
  readonly lifeSeconds?: number;
}

function denied(message: string, details?: Record<string, string>): ServiceError {
  return new ServiceError(403, 'AccessDenied', message, details);
}

function claimInHeader({ headers, dialect }: BucketRequest, authorization: string): Claim {
  const vendor = dialect === 'oss' ? 'x-oss' : 'x-amz';
  if (!/^(OSS|AWS)4-HMAC-SHA256 /.test(authorization)) throw denied('Only V4 is accepted.', { EC: '0002-00000080' });
  const payload = headers[`${vendor}-content-sha256`];
  if (dialect === 'oss' ? payload !== 'UNSIGNED-PAYLOAD' : !payload) {
    throw new ServiceError(400, 'InvalidArgument', `${vendor}-content-sha256 is missing or wrong.`);
  }
  const field = (name: string): string => authorization.split(`${name}=`)[1]?.split(',')[0] ?? '';
  return {
    credential: field('Credential'),
    signature: field('Signature'),
    headerNames: field(dialect === 'oss' ? 'AdditionalHeaders' : 'SignedHeaders'),
    timestamp: String(headers[`${vendor}-date`] ?? ''),
    token: String(headers[`${vendor}-security-token`] ?? ''),
  };
}

function claimInUrl({ query, dialect }: BucketRequest): Claim | undefined {
  const field = (name: string): string =>
    query.get(dialect === 'oss' ? `x-oss-${name.toLowerCase()}` : `X-Amz-${name}`) ?? '';
  if (!field('Signature')) return undefined;
  return {
    credential: field('Credential'),
    signature: field('Signature'),
    headerNames: field(dialect === 'oss' ? 'Additional-Headers' : 'SignedHeaders'),
    timestamp: field('Date'),
    token: field('Security-Token'),
    lifeSeconds: Number(field('Expires')),
  };
}

function checkTime({ timestamp, lifeSeconds }: Claim, now: number): void {
  const age = now - Date.parse(timestamp.replace(/^(\d{4})(\d\d)(\d\dT\d\d)(\d\d)(\d\dZ)$/, '$1-$2-$3:$4:$5'));
  if (Number.isNaN(age)) throw denied('The request has no valid date.');
  if (lifeSeconds !== undefined && !(age <= lifeSeconds * 1000)) throw denied('Request has expired.');
  if (age < -MAX_SKEW_MS || (lifeSeconds === undefined && age > MAX_SKEW_MS)) {
    const details = { ServerTime: new Date(now).toISOString() };
    throw new ServiceError(403, 'RequestTimeTooSkewed', 'The request time is too far from the current time.', details);
  }
}

function authenticate(
  request: BucketRequest,
  claim: Claim,
  { credentials, region, clockSkewMs }: Settings,
): Credential {
  const oss = request.dialect === 'oss';
  const refusal = (ossCode: string, s3Code: string, message: string): ServiceError =>
    oss ? new ServiceError(403, ossCode, message) : new ServiceError(400, s3Code, message);
  const [id, , signedRegion] = claim.credential.split('/');
  if (signedRegion !== region) {
    throw oss
      ? new ServiceError(400, 'InvalidArgument', 'Invalid signing region in Authorization header.', {
          EC: '0002-00000226',
        })
      : new ServiceError(400, 'AuthorizationHeaderMalformed', `The region is wrong; expecting '${region}'`, {
          Region: region,
        });
  }
  const known = credentials.filter((credential) => credential.id === id);
  if (known.length === 0) throw new ServiceError(403, 'InvalidAccessKeyId', 'The access key id does not exist.');
  const credential = known.find(({ token = '' }) => token === claim.token);
  if (!credential) throw refusal('InvalidSecurityToken', 'InvalidToken', 'The security token is invalid.');
  const now = Date.now() + clockSkewMs;
  checkTime(claim, now);
  const headerNames = claim.headerNames.split(';').filter(Boolean);
  const input = { secret: credential.secret, timestamp: claim.timestamp, region, headerNames };
  if ((oss ? ossSignature : s3Signature)(request, input) !== claim.signature) {
    throw new ServiceError(403, 'SignatureDoesNotMatch', 'The signature does not match the one calculated.');
  }
  if (now >= (credential.expiresMs ?? Infinity)) {
    throw refusal('SecurityTokenExpired', 'ExpiredToken', 'The security token has expired.');
  }
  return credential;
}

/** Throws the service's refusal unless the request is allowed. */
export function checkAccess(request: BucketRequest, settings: Settings): void {
  const { operation, key, headers } = request;
  if (request.dialect === 'oss' && request.pathStyle && !request.localHost) {
    throw new ServiceError(403, 'SecondLevelDomainForbidden', 'The bucket must be addressed by its own host name.');
  }
  if (request.bucket !== settings.name) {
    throw new ServiceError(404, 'NoSuchBucket', 'The specified bucket does not exist.', { EC: '0015-00000101' });
  }
  const claim = headers.authorization ? claimInHeader(request, headers.authorization) : claimInUrl(request);
  if (!claim && !settings.anonymous) throw denied('Anonymous access is forbidden.');
  const allowedPrefix = (claim && authenticate(request, claim, settings).prefix) ?? '';
  const target = operation === 'list' ? (request.query.get('prefix') ?? '') : key;
  const forbidden = operation === 'stat' ? settings.denyStat || !claim : settings.deniedKeys.includes(key);
  if (forbidden || !target.startsWith(allowedPrefix)) throw denied('The policy does not allow this request.');
  if (request.method !== 'GET' && request.method !== 'HEAD') throw denied('This bucket is read-only.');
}
