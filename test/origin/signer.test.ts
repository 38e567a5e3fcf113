import fc from 'fast-check';
import t from 'tap';
import { ossDialect } from '../../agent/origin/signing/oss-dialect.ts';
import { Signer } from '../../agent/origin/signing/signer.ts';

const dialect = ossDialect('bucket', 'cn-hangzhou');
const step = fc.record({
  call: fc.record({
    method: fc.constantFrom('GET', 'HEAD'),
    key: fc.constantFrom('a', 'b'),
    query: fc.constantFrom(undefined, { prefix: 'a' }),
  }),
  credentials: fc.constantFrom({ accessKeyId: 'id', secret: 'old' }, { accessKeyId: 'id', secret: 'new' }),
  pauseMs: fc.constantFrom(0, 400),
  skewMs: fc.constantFrom(0, 3_600_000),
});

t.test('a signer that has signed before gives what a new one would', async (t) => {
  let now = Date.UTC(2025, 2, 1);
  t.intercept(Date, 'now', { value: () => now });
  const signsAlike = (steps) => {
    const used = new Signer(dialect);
    return steps.every(({ call, credentials, pauseMs, skewMs }) => {
      now += pauseMs;
      const [ofUsed, ofNew] = [used, new Signer(dialect)].map((signer) => {
        signer.observe({ status: 200, headers: { date: new Date(now + skewMs).toUTCString() } });
        return JSON.stringify(signer.authorize(call, credentials));
      });
      return ofUsed === ofNew;
    });
  };
  t.doesNotThrow(() => fc.assert(fc.property(fc.array(step), signsAlike), { seed: 1, numRuns: 300 }));
});
