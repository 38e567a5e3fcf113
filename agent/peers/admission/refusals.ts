import type { Refusal } from '../messages.ts';
import { PeerError } from '../peer-error.ts';

/** A refusal as the dialling node's status shows it. `by` is the side that refused. */
export function describeRefusal(refusal: Refusal, by: 'peer' | 'self', usesKey: boolean): PeerError {
  const refused = (message: string): PeerError => new PeerError('refused', message);
  const [judge, judged] = by === 'peer' ? ['The peer', 'this node'] : ['This node', 'the peer'];
  switch (refusal) {
    case 'version':
      return refused('It speaks another version of the peer protocol. Install the same release on every node.');
    case 'bucket':
      return refused(
        'It has mounted another bucket, or uses another endpoint. Give each bucket its own rootlist, and its nodes one endpoint=.',
      );
    case 'needs-key':
      return refused(`${judge} has a peer_key_file and ${judged} has none. Give every node the same key.`);
    case 'has-no-key':
      return refused(`${judge} has no peer_key_file and ${judged} has one. Give every node the same key.`);
    case 'proof':
      return usesKey
        ? refused('Its peer_key_file holds a different key. Give every node the same key.')
        : refused(
            `${judge} found that the bucket refuses the credentials of ${judged}. Check them, its clock, and that path_style is the same on both.`,
          );
    case 'unverified':
      return new PeerError('silent', `${judge} could not yet check the credentials of ${judged} with the bucket.`);
    case 'starting':
      return new PeerError('absent', 'It has not mounted the bucket yet.');
  }
}
