import type { Call } from './address.ts';
import { badReply, Failure } from './failure.ts';
import type { ListedObject, ListPage, ListRequest } from './origin.ts';
import { refusal } from './refusal.ts';
import { parseCount, parseEtag, parseModified, type Reply } from './reply.ts';
import { childText, parseXml, type XmlElement } from './xml.ts';

/** The most that OSS and S3 give. OSS's default is only 100. */
const PAGE_SIZE = 1_000;

export interface ParsedPage extends ListPage {
  /** Keys that are left out because they are not UTF-8, as the bucket wrote them. */
  readonly undecodable: readonly string[];
}

/** Empty parameters are left out, because ali-oss and OSS sign them differently. */
export function listCall({ prefix, recursive, token, maxKeys = PAGE_SIZE }: ListRequest): Call {
  const query = {
    'list-type': '2',
    'encoding-type': 'url',
    'max-keys': String(Math.min(maxKeys, PAGE_SIZE)),
    ...(prefix && { prefix }),
    ...(!recursive && { delimiter: '/' }),
    ...(token && { 'continuation-token': token }),
  };
  return { method: 'GET', key: '', query };
}

/** Also copies the text, which would otherwise be a slice that keeps its whole page in memory. */
function decode(bytes: string, urlEncoded: boolean): string | undefined {
  const raw = urlEncoded ? /[\x80-\xff]/g : /[%\x80-\xff]/g;
  try {
    return decodeURIComponent(bytes.replace(raw, (byte) => `%${byte.charCodeAt(0).toString(16)}`));
  } catch {
    return undefined;
  }
}

function listedObject(key: string, entry: XmlElement): ListedObject {
  const size = parseCount(childText(entry, 'Size')?.trim());
  // Some stores give a directory marker no ETag, and an empty object is never fetched.
  const etag = parseEtag(childText(entry, 'ETag')) ?? (size === 0 ? '' : undefined);
  if (size === undefined || etag === undefined) throw badReply('an entry of the listing lacks its size or ETag');
  return {
    key,
    etag: decode(etag, false) ?? etag,
    size,
    modifiedMs: parseModified(childText(entry, 'LastModified')),
    isSymlink: childText(entry, 'Type') === 'Symlink',
  };
}

function nextTokenOf(root: XmlElement, urlEncoded: boolean): string | undefined {
  const truncated = childText(root, 'IsTruncated')?.trim().toLowerCase();
  if (truncated === 'false') return undefined;
  const token = decode(childText(root, 'NextContinuationToken') ?? '', urlEncoded);
  if (truncated !== 'true' || !token) throw badReply('the listing neither ends nor says where it goes on');
  return token;
}

/** Throws unless the reply is a whole listing of `prefix`, so that nothing else passes for an empty directory. */
export function parseListing(reply: Reply, prefix: string, encodesTokens: boolean): ParsedPage {
  if (reply.status !== 200) {
    const failure = refusal(reply);
    throw failure.code === 'NOT_FOUND' || failure.code === 'STALE' ? new Failure('final', failure.message) : failure;
  }
  const root = parseXml(reply.body);
  if (root?.name !== 'ListBucketResult') throw badReply('it is not a whole listing');
  // A store that ignores `encoding-type` does not echo it.
  const urlEncoded = childText(root, 'EncodingType')?.trim() === 'url';
  const objects: ListedObject[] = [];
  const prefixes: string[] = [];
  const undecodable: string[] = [];
  for (const entry of root.children) {
    const isObject = entry.name === 'Contents';
    if (!isObject && entry.name !== 'CommonPrefixes') continue;
    const written = childText(entry, isObject ? 'Key' : 'Prefix');
    if (written === undefined) throw badReply('an entry of the listing has no name');
    const key = decode(urlEncoded ? written.replaceAll('+', ' ') : written, urlEncoded);
    if (key === undefined) undecodable.push(written);
    else if (!key.startsWith(prefix)) throw badReply('it lists another prefix');
    else if (isObject) objects.push(listedObject(key, entry));
    else prefixes.push(key);
  }
  return { objects, prefixes, undecodable, nextToken: nextTokenOf(root, urlEncoded && encodesTokens) };
}
