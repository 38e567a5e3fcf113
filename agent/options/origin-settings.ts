import { isIP } from 'node:net';
import type { OriginSettings } from '../origin/origin.ts';
import { badInput } from './bad-input.ts';
import type { Source } from './source.ts';
import type { Options } from './table.ts';

/** What each service's own clients sign for when told nothing. Most compatible stores accept it. */
const DEFAULT_REGION = { oss: 'cn-hangzhou', s3: 'us-east-1' };

const ACCELERATED = /^oss-accelerate(-overseas)?\.aliyuncs\.com$/;
const REGIONAL_HOSTS = [
  /^oss-([a-z0-9-]+?)(?:-internal)?\.aliyuncs\.com$/,
  /^([a-z0-9-]+?)(?:-internal)?\.oss(?:-data-acc)?\.aliyuncs\.com$/,
  /^s3[.-](?:dualstack\.)?([a-z]+(?:-[a-z]+)+-\d+)\.amazonaws\.com(?:\.cn)?$/,
];

function regionOf(host: string | undefined): string | undefined {
  if (host === undefined || ACCELERATED.test(host)) return undefined;
  return REGIONAL_HOSTS.map((pattern) => pattern.exec(host)?.[1]).find((region) => region !== undefined);
}

function endpointOf(source: Source, options: Options, region: string | undefined): URL {
  if (options.endpoint) return new URL(options.endpoint);
  if (source.host) return new URL(`https://${source.host}`);
  if (!region) throw badInput('SOURCE names no endpoint. Add endpoint=URL or region=NAME.');
  if (options.protocol === 'oss') return new URL(`https://oss-${region}.aliyuncs.com`);
  return new URL(`https://s3.${region}.amazonaws.com${region.startsWith('cn-') ? '.cn' : ''}`);
}

function credentialsOf({ passwd_file, g_oss_STSFile, anonymous }: Options): OriginSettings['credentials'] {
  if (anonymous && (passwd_file || g_oss_STSFile)) {
    throw badInput('anonymous cannot go with passwd_file or g_oss_STSFile. Give only one of them.');
  }
  if (g_oss_STSFile) return { kind: 'sts', path: g_oss_STSFile };
  if (passwd_file) return { kind: 'passwd_file', path: passwd_file };
  if (anonymous) return { kind: 'anonymous' };
  throw badInput('No credentials. Add passwd_file=PATH or g_oss_STSFile=PATH, or anonymous for a public bucket.');
}

export function originSettings(source: Source, options: Options): OriginSettings {
  const { protocol } = options;
  // The OSS console writes regions as oss-cn-hangzhou.
  const given = protocol === 'oss' ? options.region?.toLowerCase().replace(/^oss-/, '') : options.region;
  const endpoint = endpointOf(source, options, given);
  const host = endpoint.hostname;
  const region = given ?? regionOf(host) ?? regionOf(source.host);
  if (!region && ACCELERATED.test(host)) throw badInput(`${host} serves every region. Add the bucket's: region=NAME.`);
  const isAddress = host === 'localhost' || host.startsWith('[') || isIP(host) !== 0;
  // A wildcard certificate covers one label, so it cannot cover a bucket with a dot in its name.
  const isDotted = protocol === 's3' && source.bucket.includes('.');
  return {
    protocol,
    bucket: source.bucket,
    endpoint: endpoint.origin,
    region: region ?? DEFAULT_REGION[protocol],
    pathStyle: options.path_style || isAddress || isDotted,
    credentials: credentialsOf(options),
    mirroring: !options.trybind,
  };
}
