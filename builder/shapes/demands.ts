// What the readers of a value require of it. That tells the type and rank of a result for which there is no rule:
//
//   x = SomeCustomOp(…)
//   y = MatMul(x, W)             W is a float32 matrix, so x is float32, and has the rank of y
//   z = Transpose(y, [0, 2, 1])  fails unless y has rank 3
import { horizons } from '../../common/limits.js';
import type { Graph } from '../graph/graph.js';
import { intsAttribute, stringAttribute } from '../onnx/attributes.js';
import type { ElementType } from '../onnx/element-type.js';
import { type NodeProto, opName } from '../onnx/proto.js';
import { sameShapeOps } from './elementwise-rules.js';
import type { Facts } from './facts.js';

const listed = (names: string): string[] => names.split(' ');

/** The rank that ORT requires of each of an operator's first inputs. */
const fixedRanks = new Map([
  ...listed('RNN GRU LSTM').map((op) => [op, [3]] as const),
  ...listed('Gemm com.microsoft.FusedGemm').map((op) => [op, [2, 2]] as const),
  ...listed('DepthToSpace SpaceToDepth').map((op) => [op, [4]] as const),
  ...listed('com.microsoft.Attention com.microsoft.QAttention').map((op) => [op, [3]] as const),
  ['com.microsoft.GroupQueryAttention', [3, 3, 3]] as [string, readonly number[]],
]);

/** Their inputs and their result are of one type. */
const arithmetic = listed('Add Sub Mul Div Sum Min Max');
const products = listed('MatMul Gemm Einsum Conv ConvTranspose com.microsoft.FusedMatMul');

/** So are their first three inputs and their result. */
const layers = listed('RNN GRU LSTM com.microsoft.Attention com.microsoft.MultiHeadAttention');

const keepsType = [
  ...sameShapeOps,
  ...listed('Identity Neg Abs Sqrt Exp Log Transpose Reshape Squeeze Unsqueeze Flatten Slice Split Gather Expand'),
];
const keepsRank = [
  ...sameShapeOps,
  ...listed('Identity Neg Abs Sqrt Exp Log Cast Slice Split Concat Pad QuantizeLinear DequantizeLinear'),
  ...listed('DynamicQuantizeLinear com.microsoft.MatMulNBits com.microsoft.SkipLayerNormalization'),
];
const matrixProducts = listed(
  'MatMul MatMulInteger com.microsoft.DynamicQuantizeMatMul com.microsoft.MatMulIntegerToFloat',
);

/** Looks ahead from one value. Readers in subgraphs do not count, as they may never run. */
export class Demands {
  constructor(
    readonly graph: Graph,
    readonly facts: (name: string) => Facts,
  ) {}

  type(name: string): ElementType | undefined {
    return this.#search<ElementType>(name, (node, at, ofResult) => {
      const op = opName(node);
      if (at === 0 && keepsType.includes(op)) return ofResult();
      const alike = layers.includes(op)
        ? node.input.slice(0, 3)
        : [...arithmetic, ...products].includes(op)
          ? node.input
          : [];
      if (at >= alike.length) return undefined;
      return alike.map((other) => this.facts(other).type).find(Boolean) ?? ofResult();
    });
  }

  rank(name: string): number | undefined {
    const rankOf = (other: string): number | undefined => this.facts(other).dims?.length;
    return this.#search<number>(name, (node, at, ofResult) => {
      const op = opName(node);
      if (op === 'Transpose') return intsAttribute(node, 'perm')?.length ?? ofResult();
      if (op === 'Einsum') return labelCount(node, at);
      // Only a query that is packed with its keys has another rank.
      if (op === 'com.microsoft.MultiHeadAttention') return at === 0 && node.input[1] ? 3 : undefined;
      if (op === 'Conv' && at === 0) return rankOf(node.input[1]);
      if (at === 0 && keepsRank.includes(op)) return ofResult();
      if (at === 0 && matrixProducts.includes(op) && rankOf(node.input[1]) === 2) return ofResult();
      if (!arithmetic.includes(op)) return fixedRanks.get(op)?.[at];

      // The rank of the result comes from this operand only if all others have less.
      const rank = ofResult() ?? 0;
      const isLargest = node.input.every((other, side) => side === at || (rankOf(other) ?? rank) < rank);
      return rank && isLargest ? rank : undefined;
    });
  }

  /** A rank that the value cannot exceed, since it is broadcast into a result of that rank. */
  highestRank(name: string, declaredRank: (name: string) => number | undefined): number | undefined {
    return this.#search<number>(name, (node, at, ofResult) => {
      const op = opName(node);
      if (op === 'Transpose') return intsAttribute(node, 'perm')?.length;
      if (op === 'Einsum') return labelCount(node, at);
      const isMatrixProduct = op === 'MatMul' && this.facts(node.input[1 - at]).dims?.length !== 1;
      const passes =
        isMatrixProduct || op === 'Where' || arithmetic.includes(op) || (at === 0 && keepsRank.includes(op));
      return passes ? (ofResult() ?? declaredRank(node.output[0])) : undefined;
    });
  }

  /** The first answer that a reader gives. It may ask what is required of its own result. */
  #search<T>(
    start: string,
    ask: (reader: NodeProto, input: number, ofResult: () => T | undefined) => T | undefined,
  ): T | undefined {
    let steps = 0;
    const visit = (name: string): T | undefined => {
      for (const reader of this.graph.consumers(name)) {
        if (steps++ >= horizons.walk) return undefined;
        const input = reader.input.length <= horizons.walk ? reader.input.indexOf(name) : -1;
        const answer = input < 0 ? undefined : ask(reader, input, () => visit(reader.output[0]));
        if (answer !== undefined) return answer;
      }
      return undefined;
    };
    return visit(start);
  }
}

function labelCount(einsum: NodeProto, input: number): number | undefined {
  const [operands] = (stringAttribute(einsum, 'equation') ?? '').replaceAll(' ', '').split('->');
  const labels = operands.split(',')[input];
  return labels && !labels.includes('.') ? labels.length : undefined;
}
