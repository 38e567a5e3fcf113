import type { ErrorCode } from '../errors.ts';
import { Failure, type FailureKind } from './failure.ts';
import type { Reply } from './reply.ts';
import { childText, parseXml, type XmlElement } from './xml.ts';

type Meaning = readonly [kind: FailureKind, code: ErrorCode, cure: string];

const MISSING: Meaning = ['final', 'NOT_FOUND', 'There is no such object.'];
const CHANGED: Meaning = ['final', 'STALE', 'The object has changed. Open it again.'];
const EXPIRED: Meaning = ['credentials', 'DENIED', 'The token has expired. Write a fresh one to the credential file.'];
const BAD_TOKEN: Meaning = [
  'credentials',
  'DENIED',
  'Check that SecurityToken is whole and belongs to the access key.',
];
const WRONG_REGION: Meaning = ['final', 'DENIED', "Set region= and the endpoint to the bucket's region."];
const FORBIDDEN: Meaning = [
  'forbidden',
  'DENIED',
  "Use credentials that may list and get objects under the prefix, and check that the endpoint is in the bucket's region.",
];

const MEANINGS: ReadonlyMap<string, Meaning> = new Map(
  Object.entries<Meaning>({
    NoSuchKey: MISSING,
    SymlinkTargetNotExist: MISSING,
    InvalidObjectName: MISSING,
    XMinioInvalidObjectName: MISSING,
    KeyTooLongError: MISSING,
    NoSuchBucket: ['final', 'UNAVAILABLE', "Check the bucket's name and the endpoint."],
    InvalidBucketName: ['final', 'UNAVAILABLE', "Check the bucket's name."],
    InvalidObjectState: ['final', 'ARCHIVED', 'The object is archived. Restore it first.'],
    InvalidTargetType: ['final', 'UNAVAILABLE', 'The object is a link to a link. Point it at an ordinary object.'],
    MirrorFailed: ['final', 'UNAVAILABLE', "Check the source named in the bucket's back-to-origin rule."],
    InvalidAccessKeyId: [
      'credentials',
      'DENIED',
      'Check the access key ID, and that it has not expired or been disabled.',
    ],
    SignatureDoesNotMatch: ['credentials', 'DENIED', 'Check the secret in the credential file, and region=.'],
    SecurityTokenExpired: EXPIRED,
    ExpiredToken: EXPIRED,
    TokenRefreshRequired: EXPIRED,
    InvalidSecurityToken: BAD_TOKEN,
    InvalidToken: BAD_TOKEN,
    RequestTimeTooSkewed: ['clock', 'DENIED', "Set this machine's clock."],
    RequestTimeout: ['busy', 'UNAVAILABLE', 'Check the network.'],
    InvalidArgument: ['final', 'DENIED', 'Check region= and protocol=.'],
    InvalidRequest: [
      'final',
      'UNAVAILABLE',
      "The agent cannot read an object that is encrypted with the user's own key (SSE-C). If it is not, check protocol=.",
    ],
    AuthorizationHeaderMalformed: WRONG_REGION,
    PermanentRedirect: WRONG_REGION,
    TemporaryRedirect: WRONG_REGION,
    SecondLevelDomainForbidden: ['final', 'DENIED', 'OSS does not take path-style requests. Remove path_style.'],
    PublicEndpointForbidden: ['final', 'DENIED', "Use the region's internal endpoint."],
  }),
);

function meaningOfStatus(status: number, fromBucket: boolean): Meaning {
  if (status >= 500 || status === 429 || status === 408) {
    return ['busy', 'UNAVAILABLE', 'The service is busy or down. Try again later, or lower the load on it.'];
  }
  if (status === 412 || status === 416) return CHANGED;
  if (status === 401 || status === 403) return FORBIDDEN;
  if (status >= 300 && status < 400) return WRONG_REGION;
  return [
    fromBucket ? 'final' : 'unreachable',
    'UNAVAILABLE',
    'Check endpoint= and its scheme, protocol= and any proxy on the way.',
  ];
}

/** OSS puts a HEAD's error document in a header. */
function errorDocument({ body, headers }: Reply): XmlElement | undefined {
  const root = parseXml(body || Buffer.from(headers['x-oss-err'] ?? '', 'base64').toString('latin1'));
  return root?.name === 'Error' ? root : undefined;
}

/** Only short, plain words of a reply are ever shown: its free text can quote a token or hold terminal escapes. */
function plainWord(text: string | undefined): string | undefined {
  return /^[\w.-]{1,80}$/.exec(text?.trim() ?? '')?.[0];
}

export function serviceCode(reply: Reply): string | undefined {
  return plainWord(childText(errorDocument(reply), 'Code'));
}

/** What a reply other than the one hoped for means, with the service's code and the cure. */
export function refusal(reply: Reply): Failure {
  const { status, headers } = reply;
  const document = errorDocument(reply);
  const name = plainWord(childText(document, 'Code'));
  const [kind, code, cure] = MEANINGS.get(name ?? '') ?? meaningOfStatus(status, name !== undefined);
  // MinIO names its region in every refusal.
  const home = code === 'DENIED' && plainWord(childText(document, 'Endpoint') ?? childText(document, 'Region'));
  const request = plainWord(headers['x-oss-request-id'] ?? headers['x-amz-request-id']);
  const what = `${status}${name ? ` ${name}` : ''}${request ? ` (request ${request})` : ''}`;
  return new Failure(kind, `The bucket answered ${what}. ${cure}${home ? ` The bucket is at ${home}.` : ''}`, code);
}
