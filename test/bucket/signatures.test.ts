import t from 'tap';
import { ossSignature, s3Signature } from '../../demo/bucket/signatures.ts';

// From signer_test.go in aliyun/alibabacloud-oss-go-sdk-v2.
const OSS_VECTORS = [
  ['20231216T162057Z', {}, [], 'e21d18daa82167720f9b1047ae7e7f1ce7cb77a31e8203a7d5f4624fa0284afe'],
  [
    '20231217T034736Z',
    { 'x-oss-security-token': 'token' },
    [],
    'b94a3f999cf85bcdc00d332fbd3734ba03e48382c36fa4d5af5df817395bd9ea',
  ],
  ['20231216T172512Z', {}, ['abc', 'zabc'], '4a4183c187c07c8947db7620deb0a6b38d9fbdd34187b6dbaccb316fa251212f'],
];

t.test('the published OSS V4 vectors', async (t) => {
  const query = {
    param1: 'value1',
    '+param1': 'value3',
    '|param1': 'value4',
    '+param2': '',
    '|param2': '',
    param2: '',
  };
  for (const [timestamp, extra, headerNames, expected] of OSS_VECTORS) {
    const headers = {
      'x-oss-head1': 'value',
      abc: 'value',
      zabc: 'value',
      xyz: 'value',
      'content-type': 'text/plain',
      'x-oss-content-sha256': 'UNSIGNED-PAYLOAD',
      'x-oss-date': timestamp,
      ...extra,
    };
    const request = {
      method: 'PUT',
      bucket: 'bucket',
      key: '1234+-/123/1.txt',
      query: new Map(Object.entries(query)),
      headers,
    };
    t.equal(ossSignature(request, { secret: 'sk', timestamp, region: 'cn-hangzhou', headerNames }), expected);
  }
});

t.test("the GET Object example of Amazon S3's manual", async (t) => {
  const timestamp = '20130524T000000Z';
  const headers = {
    host: 'examplebucket.s3.amazonaws.com',
    range: 'bytes=0-9',
    'x-amz-content-sha256': 'e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855',
    'x-amz-date': timestamp,
  };
  const secret = 'wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY';
  const input = { secret, timestamp, region: 'us-east-1', headerNames: Object.keys(headers) };
  const signature = s3Signature({ method: 'GET', path: '/test.txt', query: new Map(), headers }, input);
  t.equal(signature, 'f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41');
});
