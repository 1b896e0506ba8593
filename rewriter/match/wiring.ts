import type { Builder } from '../../builder/builder.js';
import type { ElementType } from '../../builder/onnx/element-type.js';
import type { Inference } from '../../builder/shapes/inference.js';
import type { Sym } from '../../builder/shapes/symbolic.js';
import type { Value } from '../../builder/value.js';
import type { Inputs } from '../../ops/core/definition.js';
import type { Role } from '../layout/axes.js';
import { relayout, stretched } from '../layout/relayout.js';
import { findSize } from '../layout/sizes.js';
import type { Reach } from '../mask/describe.js';
import { emitLoad, emitSum, type Emitter, emitTerm } from '../mask/emit.js';
import type { Masking } from '../mask/structure.js';
import type { Load, Term } from '../mask/term.js';
import { refuse } from '../refusal.js';
import type { Logit } from './logit.js';
import type { Arranged } from './operands.js';

/** How the values of the graph become an operator's inputs, and how its output goes back. */
export interface Wiring {
  inference: Inference;
  Q: Arranged;
  K: Arranged;
  V: Arranged;
  output: Arranged;
  type: ElementType;
  outputType: ElementType;
  queryFactors: Logit['queryFactors'];
  masking: Masking;
  /** For a softmax that rounds its log-sum: the logits for scores of 0. */
  unscored?: Term;
  reach?: Reach;
  perEntry: ReadonlyMap<string, Load>;
  /** Where to start looking for a size. */
  near: readonly string[];
  /** For each axis of Q, the sizes to which it may be broadcast. */
  rivals: readonly Sym[][];
}

export function connect(wiring: Wiring, b: Builder, attend: (inputs: Inputs<Value>) => Value): void {
  const { inference, masking, output, type } = wiring;
  const sizeOf = (size: Sym): Value => {
    const given = new Map(
      [...wiring.perEntry].map(([id, load]) => [id, () => emitLoad(emitter, load, ['b']).cast('int64')]),
    );
    // Reading the shape of a tokens × tokens tensor would keep it alive.
    const usable = (name: string, what: string): boolean =>
      what === 'elements' ||
      !inference.producer(name) ||
      inference
        .facts(name)
        .dims!.slice(-2)
        .some((dim) => typeof dim === 'number');
    return (
      findSize(inference, size, { near: wiring.near, usable, given }) ??
      refuse('one of its sizes cannot be read from the graph')
    )(b);
  };
  const [ownQ, K, V] = [wiring.Q, wiring.K, wiring.V].map(({ name, axes, target }) =>
    relayout(stretched(inference, b.value(name, inference.facts(name).type!), axes, sizeOf), axes, target, sizeOf).cast(
      type,
    ),
  );
  const Q = wiring.rivals
    .flatMap((sizes, axis) => sizes.map((size) => wiring.rivals.map((_, at) => (at === axis ? sizeOf(size) : 1))))
    .reduce((q, shape) => q.expand(shape), ownQ);
  const count = (role: Role): Value => (role === 'i' ? Q.dim(wiring.Q.packed ? 1 : 2) : K.dim(wiring.K.packed ? 1 : 2));
  const emitter: Emitter = { b, inference, sizeOf, count };

  const roles: Role[] = wiring.Q.packed ? ['b', 'i', 'h', 'd'] : ['b', 'h', 'i', 'd'];
  const result = attend({
    Q: wiring.queryFactors.reduce((q, { op, factor }) => q.apply(op, [emitLoad(emitter, factor, roles).cast(type)]), Q),
    K,
    V,
    bias: emitSum(emitter, masking.bias),
    mask: masking.mask && emitTerm(emitter, masking.mask, 'bool'),
    // Always stated: that it equals the default would rest on sizes that ORT does not enforce.
    offset: wiring.reach && sizeOf(wiring.reach.offset),
  });
  const scaled = wiring.unscored ? result.mul(rowTotals(emitter, wiring.unscored, output.packed).cast(type)) : result;
  b.rename(relayout(scaled, output.target, output.axes, sizeOf).cast(wiring.outputType), output.name);
}

/**
 * What the weights `exp(x − log Σ exp(x))` of each row sum to. That is 1, but for a row that is masked wholly: beside
 * −1e9, the logarithm of the number of keys is rounded away, so that each weight is 1 and the row gives the sum of V.
 */
function rowTotals(emitter: Emitter, unscored: Term, packed: boolean): Value {
  const logits = emitTerm(emitter, unscored, 'float32')
    .cast('float32')
    .expand([1, 1, 1, emitter.count('j')]);
  const top = logits.max(3);
  const ties = top.lessOrEqual(logits).cast('float32').sum(3);
  const logSum = top.add(ties.apply('Log'));
  // A row of −∞ gives NaN or zeros, whatever its factor.
  const totals = top.greater(-Infinity).where(ties.mul(top.sub(logSum).apply('Exp')), 1);
  return packed ? totals.transpose(0, 2, 1, 3) : totals;
}
