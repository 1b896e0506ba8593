import { nodeLabel } from '../builder/graph/graph.js';
import type { NodeProto } from '../builder/onnx/proto.js';
import type { Inference } from '../builder/shapes/inference.js';
import { InputError, UsageError } from '../common/errors.js';
import { resolveAttributes, type Settings } from '../ops/core/attributes.js';
import {
  type Inputs,
  isExact,
  type Operator,
  paddingPenalty,
  sharedInputs,
  type TensorTraits,
} from '../ops/core/definition.js';
import { statedSettings } from '../ops/core/format.js';
import { operandDims } from '../ops/core/shape-rules.js';
import { operators } from '../ops/index.js';
import { refuse } from './refusal.js';
import type { Site } from './site.js';

/** The site of a node that an earlier rewrite made. */
export function readOwnSite(inference: Inference, node: NodeProto): Site {
  const operator = operators.find(({ name }) => name === node.opType);
  if (!operator)
    throw new InputError(
      `node "${nodeLabel(node)}" is a ${node.opType}, which this attnpack does not know; upgrade it`,
    );
  const values = attributesOf(operator, node);
  const stated = Object.entries(values).filter(([name]) => operator.attributes[name].fromSite);

  const nameOf = (input: string): string | undefined => node.input[operator.inputs.indexOf(input)] || undefined;
  const replaceable = [...sharedInputs, 'offset'];
  const particular = operator.inputs.find(
    (input) => nameOf(input) && !replaceable.includes(input) && !operator.fitted?.inputs.includes(input),
  );
  if (particular)
    refuse(`it is a ${operator.name} with the input "${particular}", which no other operator could honour`);
  if (node.output.length > 1) refuse(`it is a ${operator.name} with more outputs than another operator could give`);
  if (operator.needsTraining || operator.warn?.(values))
    refuse(`it is a form of ${operator.name} that models are trained with, and no stand-in for attention`);
  const typeOf = (name: string) => inference.facts(name).type ?? refuse(`the type of "${name}" is unknown`);
  const [mask, bias] = [nameOf('mask'), nameOf('bias')].map((name): TensorTraits | undefined => {
    if (!name) return undefined;
    const { dims } = inference.facts(name);
    return { perHead: !dims || (dims.at(-3) ?? 1) !== 1, perQuery: !dims || (dims.at(-2) ?? 1) !== 1 };
  });
  const [left, right] = [values.left_window, values.right_window].map((reach) =>
    Number(reach) >= 0 ? Number(reach) : undefined,
  );
  const [Q, K, V] = operandDims(inference.context(node));
  return {
    inference,
    node,
    spelling: operator.name,
    approximate: !isExact(operator, values),
    type: typeOf(node.input[0]),
    sizes: {
      heads: Q[1],
      keyHeads: K[1],
      valueHeads: V[1],
      queries: Q[2],
      keys: K[2],
      channels: K[3],
      valueChannels: V[3],
    },
    traits: {
      causal: !!values.causal || operator.causal === 'always',
      window: left === undefined && right === undefined ? undefined : { left, right },
      padding: !!mask && !mask.perHead && !mask.perQuery && Number(values.mask_value) <= paddingPenalty,
      mask,
      bias,
    },
    cache: false,
    keepsWeights: false,
    attributes: {
      self_attention: Number(inference.same(Q[2], K[2])),
      ...(operator.causal === 'always' && { causal: 1 }),
      ...Object.fromEntries(stated),
    },
    replaces: node,
    connect(b, attend) {
      const inputs = replaceable.map((input) => {
        const name = nameOf(input);
        return [input, name && b.value(name, typeOf(name))];
      });
      b.rename(attend(Object.fromEntries(inputs) as Inputs<never>), node.output[0]);
    },
  };
}

function attributesOf(operator: Operator, node: NodeProto): Settings {
  try {
    return resolveAttributes(operator.name, operator.attributes, statedSettings(node));
  } catch (cause) {
    if (!(cause instanceof UsageError)) throw cause;
    throw new InputError(`node "${nodeLabel(node)}": ${cause.message}`, { cause });
  }
}
