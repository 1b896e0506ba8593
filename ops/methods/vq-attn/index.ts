import { tensorDims } from '../../../builder/onnx/tensor.js';
import type { Value } from '../../../builder/value.js';
import {
  type Inputs,
  type Operator,
  paddingPenalty,
  refuseOtherMasks,
  sharedInputs,
  stateTensors,
} from '../../core/definition.js';
import { assignmentWork, attentionWork } from '../../core/workload.js';
import { hasNearField, keepsStrongKeys, nearKeyCount, withNearField } from '../../shared/near-field.js';
import { attributes, mustWalk, type Values } from './attributes.js';
import { body, bodyWithState } from './body.js';
import { fitCodebook } from './fit.js';
import { reference, referenceWithState } from './reference.js';

const tensors = stateTensors(['keys', 'values', 'counts', 'length'], ['length']);

export const VQAttn: Operator<typeof attributes> = {
  name: 'VQAttn',
  summary: 'Attention over the codes of a fixed codebook, and over nearby keys when causal',
  paper: 'Lingle, Transformer-VQ: Linear-Time Transformers via Vector Quantization, 2024',
  causal: 'optional',
  cost: 'n · (codes + block)',
  exact: false,
  inputs: [...sharedInputs, 'offset', 'codebook', 'metric', 'local_bias', ...tensors.map(({ input }) => input)],
  attributes,
  refuse: (site, values) => refuseNearField(site.causal, values) ?? refuseOtherMasks(site),
  warn: ({ quantize }) =>
    quantize ? 'quantize=1 is for models trained with it; on others it costs accuracy and gains no speed' : undefined,
  fitted: { inputs: ['codebook', 'metric'], fit: (sample, { codes }) => fitCodebook(sample, codes) },
  ruinsPretrained: (values) => !values.quantize && !keepsStrongKeys(values),
  tuning: {
    candidates(site) {
      if (site.causal) return [128, 512].filter((block) => 8 * block <= site.keys).map((block) => ({ block }));
      const plain = [32, 128].filter((codes) => 4 * codes <= site.keys).map((codes) => ({ codes }));
      return [...plain, ...withNearField(site, { codes: 128 }, [0, 1.5, 1])];
    },
    work(site, values) {
      const exactKeys = site.causal ? 1.5 * values.block : nearKeyCount(site, values);
      return attentionWork(site, values.codes + exactKeys) + assignmentWork(site, values.codes);
    },
  },
  state: { tensors, reference: referenceWithState, body: bodyWithState },
  check,
  reference,
  body,
};

function refuseNearField(causal: boolean, values: Values): string | undefined {
  if (!hasNearField(values)) return undefined;
  if (values.quantize) return 'quantize=1 leaves no key exact, and so rules out window, sink and threshold';
  return causal ? 'window, sink and threshold have no causal form; there, block sets the exact keys' : undefined;
}

function check(inputs: Inputs<Value>, values: Values): string | undefined {
  const { codes, causal, mask_value } = values;
  const refusal = refuseNearField(Boolean(causal), values);
  if (refusal) return refusal;
  const { name, builder } = inputs.codebook!;
  const stored = builder.model.proto.graph.initializer.findLast((tensor) => tensor.name === name);
  const dims = stored && tensorDims(stored);
  if (dims && (dims.length !== 3 || dims[1] !== codes)) {
    return `codebook must be [key heads, codes = ${codes}, channels], but is [${dims.join(', ')}]`;
  }
  const other = ['codebook', 'metric'].find((input) => (inputs[input]?.type ?? 'float32') !== 'float32');
  if (other) return `${other} must be float32, whatever the type of Q`;
  if (inputs.offset && !causal) return 'offset needs causal=1';
  if (!mustWalk(inputs)) return undefined;
  if (!causal) return 'state and local_bias need causal=1';
  if (mask_value > paddingPenalty) return `state and local_bias need a mask_value of ${paddingPenalty} or less`;
  return inputs.bias || inputs.offset
    ? 'state and local_bias rule out bias and offset; mark padding with mask'
    : undefined;
}
