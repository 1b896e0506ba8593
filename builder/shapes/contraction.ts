import { numberAttribute, stringAttribute } from '../onnx/attributes.js';
import { type NodeProto, opName } from '../onnx/proto.js';

/** A product of two tensors, with a label for each axis as in Einsum. Labels absent from the output are summed over. */
export interface Contraction {
  inputs: [string[], string[]];
  output: string[];
  factor: number;
}

export const contractionOps = ['MatMul', 'Einsum', 'Gemm', 'com.microsoft.FusedMatMul'];

/** Gemm's third input is left out. Undefined for what is no product of two tensors of these ranks. */
export function readContraction(node: NodeProto, ranks: readonly (number | undefined)[]): Contraction | undefined {
  const [rankA, rankB] = ranks;
  if (!rankA || !rankB) return undefined;
  if (opName(node) === 'Einsum') {
    const labels = readEinsum(stringAttribute(node, 'equation') ?? '', [rankA, rankB]);
    const takesDiagonal = labels?.inputs.some((own) => new Set(own).size !== own.length);
    if (!labels || takesDiagonal || node.input.length !== 2) return undefined;
    return { inputs: [labels.inputs[0], labels.inputs[1]], output: labels.output, factor: 1 };
  }
  const operand = (rank: number, matrix: string[], side: string): string[] => {
    if (rank === 1) return ['k'];
    const [rows, columns] = numberAttribute(node, `trans${side}`) ? matrix.reverse() : matrix;
    const batch = leading(rank - 2);
    return numberAttribute(node, `transBatch${side}`) ? [rows, ...batch, columns] : [...batch, rows, columns];
  };
  const inputs: Contraction['inputs'] = [operand(rankA, ['m', 'k'], 'A'), operand(rankB, ['k', 'n'], 'B')];
  const free = ['m', 'n'].filter((label) => inputs.flat().includes(label));
  return {
    inputs,
    output: [...leading(Math.max(rankA, rankB, 2) - 2), ...free],
    factor: numberAttribute(node, 'alpha') ?? 1,
  };
}

/** Numbered from the right, as they are broadcast. */
const leading = (count: number): string[] => Array.from({ length: count }, (_, axis) => `${count - axis}`);

/** The labels of any number of operands, and of the result. Undefined if the equation does not fit their ranks. */
export function readEinsum(equation: string, ranks: number[]): { inputs: string[][]; output: string[] } | undefined {
  const [left, right] = equation.replaceAll(' ', '').replaceAll('...', '.').split('->');
  const operands = left.split(',');
  if (operands.length !== ranks.length) return undefined;
  const spans = operands.map((text, side) => (text.includes('.') ? Math.max(0, ranks[side] - text.length + 1) : 0));
  const labels = (text: string, span: number): string[] => [...text].flatMap((c) => (c === '.' ? leading(span) : c));
  const inputs = operands.map((text, side) => labels(text, spans[side]));
  if (inputs.some((own, side) => own.length !== ranks[side])) return undefined;

  const once = [...left].filter((c) => /[a-z]/i.test(c) && left.indexOf(c) === left.lastIndexOf(c));
  return { inputs, output: labels(right ?? `.${once.sort().join('')}`, Math.max(...spans)) };
}
