// Operators that are a whole layer: embeddings, recurrences and spectra.
import { numberAttribute, stringAttribute } from '../onnx/attributes.js';
import type { ElementType } from '../onnx/element-type.js';
import { type Facts, forOps, type Rule, type RuleContext } from './facts.js';

/** The outputs are all steps, the last state and the last cell. */
function recurrence({ node, input, symbols }: RuleContext): Facts[] {
  const [first = symbols.size(), second = symbols.size()] = input(0).dims ?? [];
  const directions = stringAttribute(node, 'direction') === 'bidirectional' ? 2 : 1;
  const hidden = numberAttribute(node, 'hidden_size') ?? symbols.size();
  const batchFirst = numberAttribute(node, 'layout') === 1;
  const steps = batchFirst ? [first, second, directions, hidden] : [first, directions, second, hidden];
  const last = batchFirst ? [first, directions, hidden] : [directions, second, hidden];
  return [{ dims: steps }, { dims: last }, { dims: last }];
}

/** The outputs are the embeddings, each entry's length, and the embeddings before their norm. */
function embedding({ input, symbols }: RuleContext, type: ElementType | undefined): Facts[] {
  const [batch = symbols.size(), tokens = symbols.size()] = input(0).dims ?? [];
  const hidden = { type, dims: [batch, tokens, input(2).dims?.[1] ?? symbols.size()] };
  return [hidden, { type: 'int32', dims: [batch] }, hidden];
}

export const layerRules: Record<string, Rule> = {
  ...forOps('RNN GRU LSTM com.microsoft.DynamicQuantizeLSTM com.microsoft.AttnLSTM', recurrence),
  'com.microsoft.EmbedLayerNormalization': (context) => embedding(context, context.input(2).type),
  'com.microsoft.QEmbedLayerNormalization': (context) => embedding(context, 'float32'),

  // The last axis of a spectrum holds the real and the imaginary part.
  STFT: ({ input, symbols }) => ({ dims: [input(0).dims?.[0] ?? symbols.size(), symbols.size(), symbols.size(), 2] }),
  DFT: ({ input, symbols }) => ({ dims: input(0).dims?.map(() => symbols.size()) }),
};
