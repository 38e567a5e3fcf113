import type { ObjectVersion } from '../../object-version.ts';
import type { Effort } from '../../read/types.ts';

/** How a range is asked for. */
export interface Ask {
  readonly effort: Effort;
  /** The asker passed over a higher-ranked member that failed. */
  readonly standIn?: boolean;
  /** The member that redirected the asker here. */
  readonly via?: string;
  /** The holder that the asker was last sent to, in vain. */
  readonly missed?: string;
  /** The asker will follow no more redirects. */
  readonly direct?: boolean;
}

export type Answer =
  | { readonly kind: 'redirect'; readonly to: string }
  | {
      readonly kind:
        | 'done'
        | 'not-held'
        /** The peer works, but could not get the bytes: its bucket failed, refused or kept it waiting. */
        | 'declined'
        /** The key lies outside the prefixes that both nodes have mounted. */
        | 'out-of-scope'
        /** The peer is dead, frozen, slow or not admitted. */
        | 'failed';
    };

export function stripeName({ key, etag }: ObjectVersion, stripe: number): string {
  return `${stripe} ${etag} ${key}`;
}
