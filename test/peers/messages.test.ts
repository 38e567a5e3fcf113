import fc from 'fast-check';
import t from 'tap';
import { encodeRequest, Frame, frameHeader, ReplyReader, RequestReader } from '../../agent/peers/lane/frames.ts';
import {
  Call,
  CallReply,
  Hello,
  LaneReply,
  LaneRequest,
  PROTOCOL_VERSION,
  parseMessage,
  Welcome,
} from '../../agent/peers/messages.ts';
import { STRIPE_SIZE } from '../../agent/units.ts';

const settings = { seed: Number(process.env.SEED ?? 1), numRuns: Number(process.env.RUNS ?? 300) };
const chunkSizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });
const GUARD = 0xaa;

function holds(t, name, property) {
  t.doesNotThrow(() => fc.assert(property, settings), name);
}

/** Reads `wire` as a socket would, into requests of the given lengths. Each one's memory ends in a guard byte. */
function readReplies(wire, lengths, sizes) {
  const sinks = new Map();
  const requests = lengths.map((length, id) => {
    const request = { memory: Buffer.alloc(length + 1, GUARD), remaining: length, ends: [] };
    sinks.set(id, request);
    return Object.assign(request, {
      expectUnchecked() {},
      space: () => request.memory.subarray(length - request.remaining),
      advance: (count) => (request.remaining -= count),
      end: (reply) => sinks.delete(id) && request.ends.push(reply),
    });
  });
  const reader = new ReplyReader(sinks);
  try {
    for (let at = 0, turn = 0; at < wire.length; turn++) {
      const count = wire.copy(reader.space(), 0, at, at + sizes[turn % sizes.length]);
      if (count === 0) throw new Error('the reader offered no room');
      at += count;
      reader.advance(count);
    }
    return { requests };
  } catch (error) {
    return { requests, error };
  }
}

t.test('frames', async (t) => {
  const pieces = fc.array(fc.tuple(fc.nat(3), fc.uint8Array({ minLength: 1, maxLength: 30 }), fc.boolean()));
  const interleaved = fc.property(pieces, chunkSizes, (pieces, sizes) => {
    const bodies = [0, 1, 2, 3].map((id) => Buffer.concat(pieces.filter(([to]) => to === id).map(([, b]) => b)));
    const wire = pieces.flatMap(([id, bytes, alive]) => [
      ...(alive ? [frameHeader(Frame.alive, 0, 0)] : []),
      frameHeader(Frame.data, id, bytes.length),
      bytes,
    ]);
    const lengths = bodies.map(({ length }) => length);
    const { requests, error } = readReplies(Buffer.concat(wire), lengths, sizes);
    const isRight = ({ memory, ends }, id) =>
      memory.subarray(0, -1).equals(bodies[id]) && ends.length === Math.min(1, lengths[id]);
    return !error && requests.every(isRight);
  });
  holds(t, 'interleaved replies reach their requests, however they are cut up', interleaved);

  const length = fc.oneof(fc.nat(40), fc.constantFrom(1025, 2 ** 31, 2 ** 32 - 1));
  const frame = fc.tuple(fc.nat(6), fc.nat(3), length, fc.boolean()).map(([kind, id, length, honest]) => {
    return Buffer.concat([frameHeader(kind, id, length), Buffer.alloc(honest ? Math.min(length, 40) : 3, 1)]);
  });
  const hostile = fc.property(fc.array(fc.oneof(frame, frame, fc.uint8Array())), chunkSizes, (frames, sizes) => {
    const { requests, error } = readReplies(Buffer.concat(frames), [10, 20, 50], sizes);
    const isIntact = ({ memory, remaining, ends }) => memory.at(-1) === GUARD && remaining >= 0 && ends.length <= 1;
    return (!error || /bad frame/.test(error.message)) && requests.every(isIntact);
  });
  holds(t, "bad frames are refused, and never write outside a request's memory", hostile);

  const texts = fc.array(fc.string({ unit: 'grapheme', minLength: 1 }));
  const split = fc.property(texts, chunkSizes, (texts, [size]) => {
    const wire = Buffer.concat(texts.map(encodeRequest));
    const reader = new RequestReader();
    const read = [];
    for (let at = 0; at < wire.length; at += size) read.push(...reader.push(wire.subarray(at, at + size)));
    return JSON.stringify(read) === JSON.stringify(texts);
  });
  holds(t, 'requests survive being cut up', split);
  for (const length of [0, 16_385, 2 ** 32 - 1]) {
    t.throws(() => new RequestReader().push(frameHeader(length, 0, 0)), /bad length/);
  }
});

t.test('messages', async (t) => {
  const hello = {
    ...{
      version: PROTOCOL_VERSION,
      bucket: 'a'.repeat(64),
      usesKey: true,
      clear: false,
      address: '[::1]:1',
      serves: true,
    },
    ...{ rootlist: 'ab', isNewcomer: true, proofs: [{ prefix: 'a/', proof: 'p' }] },
  };
  const range = {
    ...{ id: 1, version: { key: 'k', etag: 'e', size: 3 * STRIPE_SIZE }, offset: 5, length: 9 },
    ...{ effort: 'held', via: 'h:1', rootlist: 'ab', backlog: 0 },
  };
  const ticket = { id: 'a'.repeat(32), key: 'b'.repeat(64), clear: false };
  const samples = [
    [Hello, hello],
    [Welcome, { hello, ticket, earlierLists: ['1:h:1'] }],
    [LaneRequest, range],
    [LaneRequest, { hurry: 1 }],
    [LaneReply, { kind: 'redirect', to: 'h:1' }],
    [Call, { method: 'm', payload: [1] }],
    [CallReply, { code: 'DENIED', message: 'm' }],
  ];
  for (const [schema, sample] of samples) t.same(parseMessage(schema, JSON.stringify(sample)), sample);

  const damaged = fc.property(fc.constantFrom(...samples), fc.nat(), fc.nat(3), fc.json(), (sample, at, cut, text) => {
    const json = JSON.stringify(sample[1]);
    const place = at % json.length;
    const parsed = parseMessage(sample[0], json.slice(0, place) + text + json.slice(place + cut));
    return parsed === undefined || parseMessage(sample[0], JSON.stringify(parsed)) !== undefined;
  });
  holds(t, 'damaged text is refused or is a valid message', damaged);

  const number = fc.oneof(fc.integer({ min: -2, max: 4 * STRIPE_SIZE }), fc.nat(99), fc.double(), fc.jsonValue());
  const ranges = fc.property(number, number, (offset, length) => {
    const isValid =
      [offset, length].every(Number.isSafeInteger) &&
      offset >= 0 &&
      length > 0 &&
      offset + length <= range.version.size &&
      (offset % STRIPE_SIZE) + length <= STRIPE_SIZE;
    return isValid === (parseMessage(LaneRequest, JSON.stringify({ ...range, offset, length })) !== undefined);
  });
  holds(t, 'a range is taken only within its object and one stripe', ranges);
  t.equal(parseMessage(Hello, JSON.stringify({ ...hello, address: '<b>\n:1' })), undefined);
  t.equal(parseMessage(Hello, '['.repeat(200_000)), undefined);
});
