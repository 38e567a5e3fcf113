import { networkInterfaces } from 'node:os';
import t from 'tap';
import { findSelf } from '../../rootlist/find-self.ts';
import { parseRootlist } from '../../rootlist/parse.ts';

const find = (text, port) => findSelf(parseRootlist(text), port);

t.test('a node is the entry with an own address and its port', async (t) => {
  t.match(await find('1:192.0.2.1:7\n2:127.0.0.1:6\n3:127.9.9.9:7', 7), { member: { id: '3' }, ip: '127.9.9.9' });
  t.match(await find('1:192.0.2.1:7\n2:LocalHost:7', 7), { member: { address: 'localhost:7' }, ip: '127.0.0.1' });
  for (const { address, family } of Object.values(networkInterfaces()).flat()) {
    const host = family === 'IPv6' ? `[${address}]` : address;
    t.equal((await find(`1:${host}:7`, 7)).ip, address);
  }
});

t.test('none or several is an error with the cure', async (t) => {
  await t.rejects(find('1:192.0.2.1:7', 7), { code: 'BAD_INPUT', message: /not in the rootlist.*RootClientType=2/ });
  await t.rejects(find('1:127.0.0.2:8', 7), /no entry has port 7.*listed as 127.0.0.2:8/);
  await t.rejects(find('1:127.0.0.2:7\n2:localhost:7', 7), /Several .* 127.0.0.2:7, localhost:7.*own port/);
});
