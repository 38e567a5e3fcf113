import type { Logger } from 'pino';
import type { Admission } from '../admission/admission.ts';
import type { Grant, Grants } from '../admission/grants.ts';
import { shared } from '../admission/scope.ts';
import type { Arrival } from '../arrivals.ts';
import { SILENCE_MS } from '../limits.ts';
import type { LocalHandlers } from '../local-handlers.ts';
import { answerCall } from './calls.ts';
import type { Channel, Topic } from './channel.ts';
import type { ChannelHandler } from './noise-node.ts';

/** Strangers must not be able to fill the log. */
const REFUSAL_LOG_MS = 10_000;

export interface ControlParts {
  readonly admission: Admission;
  readonly grants: Grants;
  readonly handlers: LocalHandlers;
  readonly log: Logger;
  prefixes(): readonly string[];
  onHeard(grant: Grant): void;
}

/** What this node answers on libp2p streams. A handler that throws resets its stream. */
export function controlService(parts: ControlParts): Record<Topic, ChannelHandler> {
  const { admission, grants, handlers, log, prefixes, onHeard } = parts;
  let loggedAt = Number.NEGATIVE_INFINITY;
  return {
    async admit(channel: Channel, arrival: Arrival): Promise<void> {
      const hello = await channel.read(AbortSignal.timeout(SILENCE_MS));
      const welcome = await admission.welcome(channel.ends, hello, arrival.source);
      const grant = grants.byIdentity(channel.ends.remote);
      if ('refused' in welcome) {
        if (welcome.refused !== 'starting' && performance.now() - loggedAt > REFUSAL_LOG_MS) {
          loggedAt = performance.now();
          log.warn({ source: arrival.source, reason: welcome.refused }, 'Refused a node. Its status gives the cure.');
        }
      } else if (grant) {
        arrival.admit();
        onHeard(grant);
      }
      await channel.write(JSON.stringify(welcome), channel.closed);
    },

    async call(channel: Channel, arrival: Arrival): Promise<void> {
      const grant = grants.byIdentity(channel.ends.remote);
      if (!grant || !arrival.isAdmitted) throw new Error('a stranger made a call');
      await answerCall(channel, { address: grant.address, prefixes: shared(prefixes(), grant.prefixes) }, handlers);
    },
  };
}
