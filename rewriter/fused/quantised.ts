// com.microsoft's QAttention: Attention whose projection, and nothing else, is in integers.
import type { Value } from '../../builder/value.js';
import { refuse } from '../refusal.js';
import type { FusedNode, Spelling } from './fused-node.js';
import { attendProjected } from './multi-head.js';
import { cut } from './parts.js';

export const quantisedAttention: Spelling = {
  inputs: [
    'input',
    'weight',
    'bias',
    'input_scale',
    'weight_scale',
    'mask_index',
    'input_zero_point',
    'weight_zero_point',
    'past',
  ],
  typedBy: 'bias',
  outputs: 2,
  attributes: ['num_heads', 'scale', 'mask_filter_value', 'unidirectional', 'do_rotary', 'past_present_share_buffer'],

  spell(fused) {
    fused.refuseFlags('do_rotary', 'past_present_share_buffer');
    const input = fused.input('input', 3);
    const bias = fused.input('bias', 1);
    if (input.type !== 'uint8' || bias.type !== 'float32')
      refuse(`it takes ${input.type} to ${bias.type}, which ORT's CPU provider does not run`);

    const width = fused.channels('weight', 3);
    const channels = fused.channels('weight', 3 * fused.count('num_heads'));
    const thirds = (x: Value): Value[] => cut(x, [width, width, width]);
    // A scale or zero point of the weights is one for all columns, or one for each.
    const perThird = (name: string): (Value | undefined)[] => {
      const x = fused.optional(name, 0, 1);
      return x && isPerColumn(fused, name) ? thirds(x) : [x, x, x];
    };
    const scales = perThird('weight_scale');
    const zeroPoints = perThird('weight_zero_point');
    const biases = thirds(bias);
    const projections = thirds(fused.input('weight', 2)).flatMap((weight, at) =>
      fused.b.node({
        opType: 'MatMulIntegerToFloat',
        domain: 'com.microsoft',
        inputs: [
          input,
          weight,
          fused.input('input_scale'),
          scales[at],
          fused.optional('input_zero_point'),
          zeroPoints[at],
          biases[at],
        ],
        outputs: ['float32'],
      }),
    );
    return attendProjected(fused, projections, channels);
  },
};

const isPerColumn = (fused: FusedNode, name: string): boolean => fused.rank(name) === 1 && fused.fixedSize(name, 0) > 1;
