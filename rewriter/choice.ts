import type { Builder } from '../builder/builder.js';
import { encodeTensor, type Tensor } from '../builder/onnx/tensor.js';
import type { Value } from '../builder/value.js';
import { UsageError } from '../common/errors.js';
import { horizons } from '../common/limits.js';
import { resolveAttributes, type Settings } from '../ops/core/attributes.js';
import { callOperator } from '../ops/core/call.js';
import type { Inputs, Operator } from '../ops/core/definition.js';
import { findOperator } from '../ops/index.js';
import { FlashAttn } from '../ops/methods/flash-attn/index.js';
import { adapted, misfit, type Place } from './admission.js';

/** What to put at one site. */
export interface Choice {
  op: string;
  set?: Settings;
  /** The inputs of an operator that is fitted to the model, such as `{ codebook }`, for all key heads. */
  fitted?: Record<string, Tensor>;
  /** The key heads that get the operator, if not all. The others get exact attention. */
  heads?: readonly number[];
  /** Permits an operator that the model was not trained with. */
  allowUntrained?: boolean;
  /** Keeps the update of a fused node's cache out of our node. */
  separateCache?: boolean;
}

/** Checks a user's settings, and gives all that a user may set. */
export function userSettings(operator: Operator, set: Settings = {}): Settings {
  const isStated = (name: string): boolean => !!operator.attributes[name]?.fromSite;
  const stated = Object.keys(set).find(isStated);
  if (stated) throw new UsageError(`${operator.name}: "${stated}" is read from the model and cannot be set`);
  const all = resolveAttributes(operator.name, operator.attributes, set);
  return Object.fromEntries(Object.entries(all).filter(([name]) => !isStated(name)));
}

/** Why the choice cannot stand at the site, if it cannot. */
export function refusalOf(site: Place, { op, set = {}, heads }: Choice): string | undefined {
  const operator = findOperator(op);
  const values = resolveAttributes(op, operator.attributes, { ...set, ...statedBy(site, operator) });
  if (site.hasSinks && (operator !== FlashAttn || heads)) return 'the site has sinks, which it cannot honour';
  const refusal = misfit(site, operator, values);
  if (refusal || !heads) return refusal;
  const count = separableHeads(site);
  const isPart =
    heads.length > 0 && heads.length < count && heads.every((head, at) => head > (heads[at - 1] ?? -1) && head < count);
  return isPart ? undefined : `it cannot be split at heads ${heads}`;
}

/** How many key heads can each have an operator of their own. */
export function separableHeads({ sizes: { heads, keyHeads, valueHeads }, traits }: Place): number {
  const isFixed = typeof heads === 'number' && typeof keyHeads === 'number' && keyHeads === valueHeads;
  const isGrouped = isFixed && heads > 0 && heads <= horizons.separateHeads && heads % keyHeads === 0;
  return isGrouped && !traits.mask?.perHead && !traits.bias?.perHead ? keyHeads : 1;
}

/** The heads that a choice leaves out are as exact as its own exact fallback, which `precision` may round. */
export function settingsOfOtherHeads({ op, set }: Choice): Settings {
  return findOperator(op) !== FlashAttn && set?.precision === 'int8' ? { precision: 'int8' } : {};
}

function statedBy({ attributes }: Place, operator: Operator): Settings {
  return Object.fromEntries(Object.entries(attributes).filter(([name]) => name in operator.attributes));
}

/** Adds the nodes of a choice. `operator` may be the chosen one with another body. */
export function callChoice(
  site: Place,
  choice: Choice,
  inputs: Inputs<Value>,
  operator = findOperator(choice.op),
): Value {
  const b = inputs.Q.builder;
  const fitted = Object.entries(choice.fitted ?? {}).map(([name, tensor]) => [name, store(b, name, tensor)] as const);
  const call = (op: Operator, own: Inputs<Value>, set?: Settings): Value =>
    callOperator(op, adapted(own, op), { ...set, ...statedBy(site, op) });
  if (!choice.heads) return call(operator, { ...inputs, ...Object.fromEntries(fitted) }, choice.set);

  const [keyHeads, sharing] = [
    site.sizes.keyHeads as number,
    (site.sizes.heads as number) / (site.sizes.keyHeads as number),
  ];
  const others = [...Array(keyHeads).keys()].filter((head) => !choice.heads!.includes(head));
  const queryHeads = (heads: readonly number[]): number[] =>
    heads.flatMap((head) => [...Array(sharing).keys()].map((at) => head * sharing + at));
  const headAxis = (letter: string): number => (String(site.attributes.packed).includes(letter) ? 2 : 1);
  const only = (heads: readonly number[]): Inputs<Value> => ({
    ...inputs,
    Q: inputs.Q.gather(b.ints(queryHeads(heads)), headAxis('q')),
    K: inputs.K.gather(b.ints(heads), headAxis('k')),
    V: inputs.V.gather(b.ints(heads), headAxis('v')),
  });
  const ownFitted = Object.fromEntries(fitted.map(([name, value]) => [name, value.gather(b.ints(choice.heads!))]));
  const parts = [
    call(operator, { ...only(choice.heads), ...ownFitted }, choice.set),
    call(FlashAttn, only(others), settingsOfOtherHeads(choice)),
  ];
  const order = queryHeads([...choice.heads, ...others]);
  return b.concat(parts, headAxis('o')).gather(b.ints(order.map((_, head) => order.indexOf(head))), headAxis('o'));
}

function store(b: Builder, hint: string, tensor: Tensor): Value {
  const name = b.model.freshName(b.prefix + hint);
  b.model.graph.addWeight(encodeTensor(tensor, name));
  return b.value(name, tensor.type);
}
