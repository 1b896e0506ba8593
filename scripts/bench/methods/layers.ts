import { existsSync } from 'node:fs';
import { Tensor as OrtTensor } from 'onnxruntime-node';
import {
  callOperator,
  FlashAttn,
  type Inputs,
  type Operator,
  operators,
  type Tensor,
  type Value,
} from '../../../index.js';
import { fileNameOf } from '../../doc-tables.js';
import { titleOf } from '../operators.js';
import { channels, type Layer, layer, noise } from '../stock.js';
import type { Row } from './method.js';

/** Few heads, since the slowest methods take many seconds for each. */
const heads = 2;

export interface Method {
  operator: Operator;
  growth: Row['growth'];
  causal: boolean;
  title: string;
  at(tokens: number): Layer;
}

const arrays = { float32: Float32Array, bool: Uint8Array };

function asFeed({ type, dims, data }: Tensor): OrtTensor {
  if (type === 'int64') return new OrtTensor(type, Array.from(data, BigInt), dims);
  return new OrtTensor(type as 'float32', arrays[type as 'float32'].from(data), dims);
}

function methodOf(operator: Operator, { note, settings = {}, inputs, growth }: Row): Method {
  const settingsAt = (tokens: number) =>
    typeof settings === 'function' ? settings({ heads, tokens, channels }) : settings;
  return {
    operator,
    growth,
    causal: operator.causal === 'always' || !!settingsAt(1024).causal,
    title: `\`${titleOf([operator.name, typeof settings === 'function' ? {} : settings])}\`${note ? `, ${note}` : ''}`,
    at(tokens) {
      let seed = 0;
      const normal = (dims: number[]): Tensor => ({
        type: 'float32',
        dims,
        data: noise(dims, seed++).data as Float32Array,
      });
      const [Q, K, V] = [0, 1, 2].map(() => normal([1, heads, tokens, channels]));
      const given = Object.entries({ Q, K, V, ...inputs?.({ heads, tokens, channels }, normal) });
      return layer(Object.fromEntries(given.map(([name, x]) => [name, asFeed(x)])), (values) =>
        callOperator(operator, values as Inputs<Value>, settingsAt(tokens)),
      );
    },
  };
}

/** FlashAttn on the same Q, K and V, or on Gaussian ones of that length where the method's are of another kind. */
export function rivalOf({ causal, operator }: Method, tokens: number, { feeds }: Layer): Layer {
  const rival = methodOf(FlashAttn, { settings: { causal: Number(causal) }, growth: 'quadratic' });
  if (operator.needsTraining) return rival.at(tokens);
  const { Q, K, V } = feeds;
  return layer({ Q, K, V }, (values) => callOperator(FlashAttn, values as Inputs<Value>, { causal: Number(causal) }));
}

export const methods: Method[] = [];
for (const operator of operators) {
  const file = new URL(`${fileNameOf(operator)}.ts`, import.meta.url);
  if (!existsSync(file)) continue;
  const { rows }: { rows: Row[] } = await import(file.href);
  methods.push(...rows.map((row) => methodOf(operator, row)));
}
