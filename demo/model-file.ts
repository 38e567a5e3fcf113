import { KiB } from '../agent/units.ts';
import type { SeededContent } from './bucket/objects.ts';

/** The shapes of one transformer layer, 25 MiB in all. */
const LAYER: Record<string, number[]> = {
  input_layernorm: [1024],
  'self_attn.q_proj': [1024, 1024],
  'self_attn.k_proj': [1024, 1024],
  'self_attn.v_proj': [1024, 1024],
  'self_attn.o_proj': [1024, 1024],
  post_attention_layernorm: [1024],
  'mlp.gate_proj': [2816, 1024],
  'mlp.up_proj': [2816, 1024],
  'mlp.down_proj': [1024, 2816],
};
/** F16. */
const BYTES_A_WEIGHT = 2;
/** The format lets spaces pad the header. This leaves room for a model of several GiB. */
const HEADER_SIZE = 256 * KiB;

/** A valid safetensors file of `size` bytes, with seeded weights. `size` is even. */
export function modelFile(size: number, seed: number): SeededContent {
  const dataSize = size - HEADER_SIZE;
  const tensors: Record<string, object> = {};
  for (let layer = 0, offset = 0; offset < dataSize; layer++) {
    for (const [name, fullShape] of Object.entries(LAYER)) {
      const fullLength = fullShape.reduce((product, side) => product * side, BYTES_A_WEIGHT);
      const length = Math.min(fullLength, dataSize - offset);
      if (length === 0) break;
      const shape = length === fullLength ? fullShape : [length / BYTES_A_WEIGHT];
      tensors[`model.layers.${layer}.${name}.weight`] = {
        dtype: 'F16',
        shape,
        data_offsets: [offset, offset + length],
      };
      offset += length;
    }
  }
  const header = Buffer.alloc(HEADER_SIZE, ' ');
  header.writeBigUInt64LE(BigInt(HEADER_SIZE - 8));
  header.write(JSON.stringify(tensors), 8);
  return { header, size: dataSize, seed };
}
