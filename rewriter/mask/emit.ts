import type { Builder } from '../../builder/builder.js';
import type { ElementType } from '../../builder/onnx/element-type.js';
import type { Inference } from '../../builder/shapes/inference.js';
import type { Value } from '../../builder/value.js';
import { completed, factorsOf, idsOf, type Role } from '../layout/axes.js';
import { relayout, type SizeSource, stretched } from '../layout/relayout.js';
import { constantOf, type Load, type Term } from './term.js';

export interface Emitter {
  b: Builder;
  inference: Inference;
  sizeOf: SizeSource;
  /** The number of queries or keys. */
  count(role: Role): Value;
}

/** A tensor with one axis for each of these roles, of size 1 where it does not vary. */
export function emitLoad(emitter: Emitter, { name, type, axes, cropped }: Load, roles: readonly Role[]): Value {
  let value = stretched(emitter.inference, emitter.b.value(name, type), axes, emitter.sizeOf);
  for (const role of cropped) {
    const axis = axes.findIndex((factors) => idsOf(factors) === role);
    value = value.slice(axis, 0, emitter.count(role));
  }
  const target = roles.map((role) => completed(factorsOf(axes, role)));
  return relayout(value, axes, target, emitter.sizeOf);
}

/** A tensor that broadcasts to `[batch, heads, queries, keys]`. `type` is for a term that is a bare number. */
export function emitTerm(emitter: Emitter, term: Term, type: ElementType): Value {
  if (term.kind === 'load') return emitLoad(emitter, term, ['b', 'h', 'i', 'j']);
  if (term.kind !== 'op') return emitter.b.scalar(constantOf(term)!, type);
  if (term.op === 'Cast') return emitTerm(emitter, term.args[0], term.type).cast(term.type);

  // Terms on the scores are float32 whatever their operands are, so operands are cast to match.
  const operandType = term.type === 'bool' ? (term.args.find((arg) => arg.type)?.type ?? 'bool') : term.type;
  const operand = (arg: Term): Value => emitTerm(emitter, arg, operandType).cast(operandType);
  if (term.op !== 'Where') return emitter.b.op(term.op, term.args.map(operand), {}, term.type);
  return emitTerm(emitter, term.args[0], 'bool').where(operand(term.args[1]), operand(term.args[2]));
}

export function emitSum(emitter: Emitter, terms: readonly Term[]): Value | undefined {
  const values = terms.map((term) => emitTerm(emitter, term, 'float32'));
  if (values.length === 1 && values[0].type === 'float16') return values[0];
  return values.length ? values.map((value) => value.cast('float32')).reduce((x, y) => x.add(y)) : undefined;
}
