import {
  callOperator,
  FlashAttn,
  GroupSoftmax,
  type Inputs,
  type Operator,
  rewrite,
  type Settings,
  type Value,
} from '../../index.js';
import { type Group, onKernels, onStock } from './group.js';
import { groupQueryAttention, type Layer, layer, multiHeadAttention, qkv, unfusedWithMask } from './stock.js';

export function ours(operator: Operator, feeds: Layer['feeds'], settings: Settings = {}): Layer {
  return layer(feeds, (inputs) => callOperator(operator, inputs as Inputs<Value>, settings));
}

const rewritten = ({ model, feeds }: Layer): Layer => ({ model: rewrite(model).model, feeds });

export const operatorGroups: Group[] = [
  {
    name: 'exact',
    runs: 15,
    contenders: {
      MultiHeadAttention: onStock(() => multiHeadAttention(4096)),
      FlashAttn: onKernels(() => ours(FlashAttn, qkv(4096))),
      rewritten: onKernels(() => rewritten(multiHeadAttention(4096))),
    },
    rows: [
      { title: 'FlashAttn, 4,096 tokens, no mask', ours: 'FlashAttn', against: 'MultiHeadAttention', atLeast: 1 },
      { title: '… in the packed layout', ours: 'rewritten', against: 'MultiHeadAttention', atLeast: 1 },
    ],
  },
  {
    name: 'causal',
    runs: 15,
    contenders: {
      'the unfused export': onStock(() => unfusedWithMask(4096)),
      GroupQueryAttention: onStock(() => groupQueryAttention(4096)),
      FlashAttn: onKernels(() => rewritten(unfusedWithMask(4096))),
    },
    rows: [
      {
        title: 'FlashAttn, 4,096 tokens, causal mask as a tensor',
        ours: 'FlashAttn',
        against: 'the unfused export',
        atLeast: 3.5,
      },
      { title: '… the same', ours: 'FlashAttn', against: 'GroupQueryAttention', atLeast: 1.5 },
    ],
  },
  {
    name: 'approximate',
    runs: 9,
    contenders: {
      MultiHeadAttention: onStock(() => multiHeadAttention(8192)),
      GroupSoftmax: onKernels(() => ours(GroupSoftmax, qkv(8192), { groups: 64 })),
    },
    rows: [
      {
        title: 'GroupSoftmax groups=64, 8,192 tokens',
        ours: 'GroupSoftmax',
        against: 'MultiHeadAttention',
        atLeast: 20,
      },
    ],
  },
];
