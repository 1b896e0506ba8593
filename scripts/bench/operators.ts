import { callOperator, type Inputs, rewrite, type Settings, type Value } from '../../index.js';
import { resolveAttributes } from '../../ops/core/attributes.js';
import { findOperator } from '../../ops/index.js';
import { type Group, onKernels, onStock } from './group.js';
import {
  channels,
  groupQueryAttention,
  heads,
  type Layer,
  layer,
  multiHeadAttention,
  noise,
  qkv,
  unfusedWithMask,
} from './stock.js';

export type Setup = [op: string, set: Settings];

export const titleOf = ([op, set]: Setup): string =>
  [op, ...Object.entries(set).map((pair) => pair.join('='))].join(' ');

export function oursOn([op, set]: Setup, feeds: Layer['feeds']): Layer {
  const fitted = set.codes ? { codebook: noise([heads, Number(set.codes), channels], 9) } : undefined;
  return layer({ ...feeds, ...fitted }, (inputs) => callOperator(findOperator(op), inputs as Inputs<Value>, set));
}

export const ours = (setup: Setup, queries: number, keys = queries): Layer => oursOn(setup, qkv(queries, keys));

/** The multiply-adds that the operator's definition counts. */
function workOf([op, set]: Setup, queries: number, keys = queries): number {
  const { tuning, attributes } = findOperator(op);
  const site = { heads, keyHeads: heads, queries, keys, channels, valueChannels: channels, causal: set.causal === 1 };
  return tuning!.work(site, resolveAttributes(op, attributes, set));
}

const rewritten = ({ model, feeds }: Layer): Layer => ({ model: rewrite(model).model, feeds });

function againstMultiHead(
  name: string,
  where: string,
  targets: [Setup, atLeast: number][],
  queries: number,
  keys = queries,
): Group {
  const contenders = targets.map(([setup]) => [titleOf(setup), onKernels(() => ours(setup, queries, keys))]);
  return {
    name,
    runs: 9,
    contenders: {
      MultiHeadAttention: onStock(() => multiHeadAttention(queries, keys)),
      ...Object.fromEntries(contenders),
    },
    rows: targets.map(([setup, atLeast]) => ({
      title: `${titleOf(setup)}, ${where}`,
      ours: titleOf(setup),
      against: 'MultiHeadAttention',
      atLeast,
      work: workOf(setup, queries, keys),
    })),
  };
}

export const flash: Setup = ['FlashAttn', {}];
const causalFlash: Setup = ['FlashAttn', { causal: 1 }];
export const group: Setup = ['GroupSoftmax', { groups: 64 }];
export const vq: Setup = ['VQAttn', { codes: 64 }];
const causalVq: Setup = ['VQAttn', { codes: 512, block: 512, causal: 1 }];
export const nystrom: Setup = ['NystromAttn', { landmarks: 32 }];
export const blockSparse: Setup = ['BlockSparseAttn', { block: 32, keep: 0.125 }];
const svdTokens: Setup = ['SVDAttn', { mode: 'tokens', rank: 32 }];

export const linearSetups = [group, vq, causalVq, nystrom, svdTokens];

export const operatorGroups: Group[] = [
  {
    name: 'exact',
    runs: 15,
    contenders: {
      MultiHeadAttention: onStock(() => multiHeadAttention(4096)),
      FlashAttn: onKernels(() => ours(flash, 4096)),
      rewritten: onKernels(() => rewritten(multiHeadAttention(4096))),
    },
    rows: [
      { title: 'FlashAttn, 4,096 tokens, no mask', ours: 'FlashAttn', against: 'MultiHeadAttention', atLeast: 1 },
      { title: '… in the packed layout', ours: 'rewritten', against: 'MultiHeadAttention', atLeast: 1 },
    ].map((row) => ({ ...row, work: workOf(flash, 4096) })),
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
        work: workOf(causalFlash, 4096),
      },
      { title: '… the same', ours: 'FlashAttn', against: 'GroupQueryAttention', atLeast: 1.5 },
    ],
  },
  againstMultiHead(
    'approximate',
    '8,192 tokens',
    [
      [group, 20],
      [vq, 25],
      [nystrom, 15],
      [blockSparse, 4],
      [['SVDAttn', { rank: 8 }], 1.4],
    ],
    8192,
  ),
  againstMultiHead('approximate', '3,000 queries on 12,000 keys', [[svdTokens, 15]], 3000, 12_000),
  {
    name: 'causal-vq',
    runs: 3,
    contenders: {
      'causal FlashAttn': onKernels(() => ours(causalFlash, 32_768)),
      VQAttn: onKernels(() => ours(causalVq, 32_768)),
    },
    rows: [
      {
        title: `${titleOf(causalVq)}, 32,768 tokens`,
        ours: 'VQAttn',
        against: 'causal FlashAttn',
        atLeast: 5,
        work: workOf(causalVq, 32_768),
      },
    ],
  },
];
